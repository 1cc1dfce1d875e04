"""Times contenders in turn within one run, and checks what each of them returns."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

ROUNDS = 5


class Contender(NamedTuple):
    """`function(*arguments)` makes `count` results. `is_right` judges them."""

    name: str
    function: Callable
    arguments: tuple
    count: int
    is_right: Callable[[Any], bool]
    jit: bool = True


class Timing(NamedTuple):
    """Nanoseconds for each result, and seconds for the first call."""

    name: str
    median: float
    spread: float  # half the range, over the median
    first_call: float
    right: bool

    def __str__(self) -> str:
        return f"{self.median:,.0f} ±{self.spread:.0%}" + ("" if self.right else " WRONG")


def _timed(function: Callable, arguments: tuple) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def race(*contenders: Contender) -> list[Timing]:
    """Alternating the contenders lets a noisy machine slow them all alike."""
    functions = [jax.jit(c.function) if c.jit else c.function for c in contenders]
    firsts = [_timed(f, c.arguments) for f, c in zip(functions, contenders, strict=True)]
    rounds = [
        [_timed(f, c.arguments)[0] for f, c in zip(functions, contenders, strict=True)]
        for _ in range(ROUNDS)
    ]
    timings = []
    for contender, (first, result), times in zip(
        contenders, firsts, zip(*rounds, strict=True), strict=True
    ):
        median = statistics.median(times)
        spread = (max(times) - min(times)) / 2 / median
        right = bool(contender.is_right(jax.tree.map(np.asarray, result)))
        timings.append(Timing(contender.name, median / contender.count * 1e9, spread, first, right))
    return timings
