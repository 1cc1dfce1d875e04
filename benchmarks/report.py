"""`python -m benchmarks.report` checks and times JAX's default device, in a report to send us."""

import argparse
import contextlib
import io
import platform
import sys
from collections.abc import Callable

import jax
from tqdm import tqdm

import jaxtrunc as jt
from benchmarks import accuracy, headlines
from benchmarks.__main__ import share
from jaxtrunc import __main__ as self_check
from tests.references.errors import TOLERANCE
from tests.references.table import CASES

Line = tuple[bool, str]  # whether it is right, and its text


def _self_check(dtype: str) -> Line:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = self_check.main(["--float64"] if dtype == "float64" else [])
    *rows, summary = output.getvalue().splitlines()
    return status == 0, "\n".join([*(row for row in rows if row.endswith("OFF")), summary])


def _errors(family: str, dtype: str) -> Line:
    errors = accuracy.worst(family, dtype)
    cells = "".join(f"{accuracy.cell(error):>9}" for error in errors)
    return max(errors) < TOLERANCE[dtype], cells


def _race(headline: headlines.Headline, dtype: str) -> Line:
    result = headlines.measure(headline, dtype)
    ours, rival = result.ours, result.beside.replace("`", "")
    figures = f"{headlines.duration(ours.median):>9}{ours.first_call:7.1f} s"
    return ours.right, f"{figures}{share(result.ratio, 2):>8} of {rival}"


def _attempt(check: Callable[..., Line], *arguments: object) -> Line:
    """A call that fails on this device is a finding, and must not end the report."""
    try:
        right, text = check(*arguments)
    except Exception as error:
        right, text = False, f"  {type(error).__name__}: {' '.join(str(error).split())[:200]}"
    return right, text + ("" if right else "  FAILED")


def main(arguments: list[str] | None = None) -> int:
    """Prints the report, and returns 1 if a result is wrong. No speed counts as wrong."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float64", action="store_true", help="check float64 instead of float32")
    dtype = "float64" if parser.parse_args(arguments).float64 else "float32"
    device = jax.devices()[0]
    print(f"jaxtrunc {jt.__version__}, JAX {jax.__version__}, Python {platform.python_version()}")
    print(f"{dtype} on 1 of {jax.device_count()} × {device.platform} ({device.device_kind})")
    if device.platform == "cpu":
        print("JAX has found no accelerator, so this is a report on the CPU.")

    groups = "".join(f"{group.strip('`'):>9}" for group in accuracy.GROUPS)
    parts = {
        "Self-check": [("", _self_check)],
        f"{'Worst errors':36}{groups}": [(f"{name:36}", _errors, name) for name in CASES],
        f"{'Races':36}{'ours':>9}{'first':>9}{'ratio':>8}": [
            (f"{race.title.replace('`', ''):36}", _race, race) for race in headlines.HEADLINES
        ],
    }
    failures = 0
    for title, rows in parts.items():
        print(f"\n{title}", flush=True)
        for name, *check in tqdm(rows, disable=None, leave=False):
            right, text = _attempt(*check, dtype)
            failures += not right
            tqdm.write(name + text)
    print(f"\n{failures} checks FAILED" if failures else "\nAll results are right")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
