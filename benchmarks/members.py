"""`python -m benchmarks.members` times the first call of every member's gradient, largest first.

All of them take about half an hour. One over the limit is timed twice more, for a median.
"""

import argparse
import json
import statistics

import jax
import numpy as np

from benchmarks.harness import timed
from benchmarks.waiting import unit
from tests.references import budgets

LIMIT = 30


def _first_call(function, *arguments) -> float:
    jax.clear_caches()
    return timed(jax.jit(function), arguments)[0]


def _in_units(law: str, member: str) -> tuple[float, float]:
    """The wait, and that over the unit's just before and after it."""
    stock, ours = unit(np.dtype("float32")), jax.value_and_grad(budgets.program(law, member))
    before = _first_call(stock.function, *stock.arguments)
    seconds = _first_call(ours, np.ones(2, "float32"))
    return seconds, 2 * seconds / (before + _first_call(stock.function, *stock.arguments))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.members", description=__doc__)
    parser.add_argument("--largest", type=int, help="only this many, by their traced equations")
    parser.add_argument("--law", nargs="+", choices=[*budgets.BASES, *budgets.BOXES])
    options, recorded = parser.parse_args(), json.loads(budgets.PATH.read_text())
    calls = [(law, member) for law in options.law or recorded for member in recorded[law]]
    calls.sort(key=lambda call: -recorded[call[0]][call[1]][1])

    _in_units("Normal", "log_prob")  # the first of all compilations also starts XLA
    print("| law | member | first call | units |\n|---|---|--:|--:|")
    for law, member in calls[: options.largest]:
        runs = [_in_units(law, member)]
        if runs[0][1] > LIMIT:
            runs += [_in_units(law, member) for _ in range(2)]
        seconds, units = map(statistics.median, zip(*runs, strict=True))
        verdict = " **missed**" * (units > LIMIT)
        print(f"| {law} | {member} | {seconds:.1f} s | {units:.0f}{verdict} |", flush=True)


if __name__ == "__main__":
    main()
