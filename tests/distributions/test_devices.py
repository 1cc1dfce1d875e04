"""Many devices and many processes."""

import contextlib
import io
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support import Z_LIMIT

pytestmark = pytest.mark.cpu_layout
ROOT = Path(__file__).parents[2]
EIGHT = Path(__file__).with_name("on_eight_devices.py")


def test_on_eight_devices():
    command = [sys.executable, "-m", "pytest", "-q", EIGHT]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stdout + run.stderr


def simulate(*commands):
    """The table that the first of these processes prints."""
    example = [
        sys.executable,
        ROOT / "examples/large_simulation.py",
        "--draws=1e6",
        "--chunk=10000",
    ]
    with contextlib.ExitStack() as stack:
        processes = [
            stack.enter_context(
                subprocess.Popen([*example, *options], stdout=subprocess.PIPE, text=True)
            )
            for options in commands
        ]
        for process in processes:
            stack.callback(process.kill)
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * len(commands)
    return np.loadtxt(io.StringIO(outputs[0][outputs[0].index("shape") :]), skiprows=1)


def test_two_processes_give_the_result_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--processes=2"]
    one, two = simulate([]), simulate([*shared, "--rank=0"], [*shared, "--rank=1"])
    assert one.shape == (20, 5) and np.abs(one[:, 4]).max() < Z_LIMIT
    np.testing.assert_allclose(two[:, :4], one[:, :4], rtol=1e-5)
