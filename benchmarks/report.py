"""`python -m benchmarks.report` checks and times JAX's default device, in a report to send us."""

import os

# Each process would otherwise take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import argparse
import contextlib
import io
import json
import platform
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtrunc as jt
from benchmarks import accuracy, grids
from benchmarks.harness import duration, measure, share
from benchmarks.isolation import attempt, attempt_apart
from jaxtrunc import __main__ as self_check
from tests.references.errors import TOLERANCE
from tests.references.table import CASES

FAMILIES = "Normal", "Gamma", "Poisson"
# A draw moves 16 to 20 bytes in float32, so 2**26 of them keep an H100 busy for 0.4 ms at least.
CPU_DRAWS, ACCELERATOR_DRAWS = 2**20, 2**26
# The most that a draw should cost on an H100, in uniform numbers.
INVERSION_AIM, REJECTION_AIM = 3, 20

Findings = dict[str, Any]  # `right`, the `text` to print, and the figures in it


class Row(NamedTuple):
    """`check` takes the float type. A row that is `timed` has the device to itself."""

    name: str
    check: Callable[[np.dtype], Findings]
    timed: bool = True


def _race(contenders: Callable, aim: float | None, dtype: np.dtype) -> Findings:
    field = contenders(dtype)
    ours, *others = figures = measure(field)
    if ours.error:
        return {"right": False, "text": ours.error}
    lines = [
        f"{duration(ours.median):>9} each of {field[0].count:,}, first {ours.first_call:.1f} s"
    ]
    for contender, theirs in zip(field[1:], others, strict=True):
        ratio = f"{duration(theirs.median):>9}, ratio {share(ours.median / theirs.median, 2)}"
        wrong = "" if theirs.right or theirs.error else ", and it is wrong"
        lines.append(f"  {contender.name.replace('`', ''):34}{theirs.error or ratio}{wrong}")
    lines[-1] += "" if aim is None else f" (aim on an H100: {aim})"
    return {
        "right": ours.right,
        "text": "\n".join(lines),
        "count": field[0].count,
        "times": {
            contender.name: {"error": figure.error} if figure.error else figure._asdict()
            for contender, figure in zip(field, figures, strict=True)
        },
    }


def _errors(family: str, dtype: np.dtype) -> Findings:
    errors = dict(zip(accuracy.GROUPS, map(float, accuracy.worst(family, dtype.name)), strict=True))
    text = "".join(f"{group.strip('`'):>9} {accuracy.cell(x):5}" for group, x in errors.items())
    right = all(x < TOLERANCE[dtype.name] for x in errors.values())
    return {
        "right": right,
        "text": text,
        "errors": {k: accuracy.cell(x) for k, x in errors.items()},
    }


def _self_check(dtype: np.dtype) -> Findings:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = self_check.main(["--float64"] if dtype == np.float64 else [])
    *lines, summary = output.getvalue().splitlines()
    off = (line for line in lines if line.endswith("OFF"))
    return {"right": status == 0, "text": "\n".join([summary, *off])}


def rows(count: int) -> Iterator[Row]:
    """What matters most comes first."""
    for method in ("auto", "devroye"):
        for family in FAMILIES:
            aim = INVERSION_AIM if (family, method) == ("Normal", "auto") else REJECTION_AIM
            contenders = partial(grids.draws, family, method, count)
            yield Row(f"draws: {family}, {method}", partial(_race, contenders, aim))
    for family in FAMILIES:
        contenders = partial(grids.likelihood, family, count)
        yield Row(f"likelihood: {family}", partial(_race, contenders, None))
    yield Row("Gibbs: probit", partial(_race, partial(grids.gibbs, count), None))
    for family in CASES:
        yield Row(f"errors: {family}", partial(_errors, family), timed=False)
    yield Row("self-check", _self_check, timed=False)


def _checked(row: Row, dtype: str) -> Findings:
    with jax.enable_x64(dtype == "float64"):
        return row.check(np.dtype(dtype))


def results(chosen: list[Row], dtype: str, workers: int, seconds: float) -> Iterator[Findings]:
    """Each row as it ends."""

    def run(row: Row) -> Findings:
        start, call = time.perf_counter(), partial(_checked, row, dtype)
        findings, error = attempt_apart(call, seconds) if workers else attempt(call)
        findings = findings or {"right": False, "text": error}
        return {"row": row.name, "seconds": round(time.perf_counter() - start, 1), **findings}

    yield from (run(row) for row in chosen if row.timed)
    pool = ThreadPoolExecutor(max(workers, 1))
    try:
        jobs = [pool.submit(run, row) for row in chosen if not row.timed]
        yield from (job.result() for job in as_completed(jobs))
    finally:
        pool.shutdown(cancel_futures=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", default=[""], metavar="TEXT", help="rows whose name holds a TEXT")
    add("--float64", action="store_true", help="check float64 instead of float32")
    add("--draws", type=int, help="in one call: 2**26 on an accelerator, and 2**20 on a CPU")
    add("--json", type=Path, metavar="FILE", help="also keep the rows there, as they end")
    add(
        "--workers",
        type=int,
        default=min(os.cpu_count() or 1, 16),
        help="processes at a time, for the table of errors; 0 runs all rows in this one",
    )
    add("--timeout", type=float, default=300, metavar="SECONDS", help="for each row's process")
    return parser


def main(arguments: list[str] | None = None) -> int:
    """Prints the report, and returns 1 if a result is wrong. No speed counts as wrong."""
    options = (parser := _parser()).parse_args(arguments)
    dtype, device = "float64" if options.float64 else "float32", jax.devices()[0]
    count = options.draws or (CPU_DRAWS if device.platform == "cpu" else ACCELERATOR_DRAWS)
    wanted = [text.lower() for text in options.only]
    if not (chosen := [row for row in rows(count) if any(x in row.name.lower() for x in wanted)]):
        parser.error(f"no row's name holds any of {options.only}")
    title = (
        f"jaxtrunc {jt.__version__}, JAX {jax.__version__}, Python {platform.python_version()}\n"
        f"{dtype} on 1 of {jax.device_count()} × {device.platform} ({device.device_kind})"
    )
    print(title)
    if device.platform == "cpu":
        print("JAX has found no accelerator, so this is a report on the CPU.")
    print("A ratio is our time over that line's.\n", flush=True)

    done = []
    for row in results(chosen, dtype, options.workers, options.timeout):
        done.append(row)
        first, *rest = f"{row['row']:36}{row['text']}".splitlines()
        print(first + ("" if row["right"] else "  FAILED"), *rest, sep="\n", flush=True)
        if options.json:
            options.json.write_text(json.dumps({"title": title, "rows": done}, indent=1) + "\n")
    failures = sum(not row["right"] for row in done)
    print(f"\n{failures} checks FAILED" if failures else "\nAll results are right")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
