"""Times contenders in turn within one run, and checks what each of them returns."""

import functools
import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.isolation import attempt

ROUNDS, COLD_ROUNDS = 5, 2
# A round repeats a quick contender for this many seconds, to average the machine's noise.
ROUND_LENGTH = 0.1


class Contender(NamedTuple):
    """`function(*arguments)` makes `count` results. `is_right` judges them."""

    name: str
    function: Callable
    arguments: tuple
    count: int
    is_right: Callable[[Any], bool]
    jit: bool = True


class Rival(NamedTuple):
    """`target` is the most that our time should be, over this contender's."""

    contender: Contender
    target: float


class Race(NamedTuple):
    """A `cold` race includes compilation. One with a `memory_target` measures memory instead."""

    work: str
    ours: Contender
    rivals: list[Rival]
    cold: bool = False
    memory_target: float | None = None


class Figure(NamedTuple):
    """A median, and half the range over the median."""

    median: float
    spread: float
    unit: str
    first_call: float  # seconds, with compilation
    right: bool = True
    error: str = ""

    @classmethod
    def failed(cls, error: str) -> "Figure":
        return cls(math.nan, 0, "", math.nan, False, error)


class Result(NamedTuple):
    """One line of the report."""

    work: str
    beside: str
    ours: Figure
    theirs: Figure
    target: float

    @property
    def ratio(self) -> float:
        return self.ours.median / self.theirs.median


def share(ratio: float, digits: int = 3) -> str:
    rounded = float(f"{ratio if ratio > 0.5 else 1 / ratio:.{digits}g}")
    return f"{rounded:g}" if ratio > 0.5 else f"1/{rounded:g}"


def duration(nanoseconds: float) -> str:
    units = (1e6, "ms"), (1e3, "µs"), (1, "ns")
    size, unit = next((pair for pair in units if nanoseconds >= pair[0]), (1e-3, "ps"))
    return f"{float(f'{nanoseconds / size:.2g}'):g} {unit}"


def timed(function: Callable, arguments: tuple, repeats: int = 1) -> tuple[float, Any]:
    """The mean seconds of a call, and its result."""
    start = time.perf_counter()
    for _ in range(repeats):
        result = jax.block_until_ready(function(*arguments))
    return (time.perf_counter() - start) / repeats, result


def measure(contenders: list[Contender], cold: bool = False) -> list[Figure]:
    """Alternating the contenders lets a noisy machine slow them all alike.

    One that fails in its first call, as by running out of memory, leaves the race to the others.
    """

    def start(function: Callable, contender: Contender) -> tuple[float, bool]:
        first, result = timed(function, contender.arguments)
        return first, bool(contender.is_right(jax.tree.map(np.asarray, result)))

    calls = [jax.jit(c.function) if c.jit else c.function for c in contenders]
    starts = [attempt(functools.partial(start, *x)) for x in zip(calls, contenders, strict=True)]
    times = {i: [] for i, (_, error) in enumerate(starts) if not error}
    for _ in range(COLD_ROUNDS if cold else ROUNDS):
        for i, own in times.items():
            if cold:
                jax.clear_caches()
            repeats = int(ROUND_LENGTH / own[-1]) + 1 if own else 1
            own.append(timed(calls[i], contenders[i].arguments, repeats)[0])
    figures = [Figure.failed(error) for _, error in starts]
    for i, own in times.items():
        median = statistics.median(own)
        scale, unit = (1e3, "ms") if cold else (1e9 / contenders[i].count, "ns")
        figures[i] = Figure(median * scale, (max(own) - min(own)) / 2 / median, unit, *starts[i][0])
    return figures


def _weigh(race: Race) -> Result:
    """The buffers that XLA assigns to the compiled call."""
    start = time.perf_counter()
    usage = jax.jit(race.ours.function).lower(*race.ours.arguments).compile().memory_analysis()
    data, seconds = (
        usage.argument_size_in_bytes + usage.output_size_in_bytes,
        time.perf_counter() - start,
    )
    peak, least = (
        Figure(size / 1e6, 0, "MB", seconds) for size in (data + usage.temp_size_in_bytes, data)
    )
    return Result(f"{race.work}: memory", "inputs plus outputs", peak, least, race.memory_target)


def run(race: Race) -> list[Result]:
    """Our figure beside each rival's."""
    if race.memory_target is not None:
        return [_weigh(race)]
    ours, *others = measure([race.ours, *(rival.contender for rival in race.rivals)], race.cold)
    return [
        Result(race.work, rival.contender.name, ours, theirs, rival.target)
        for rival, theirs in zip(race.rivals, others, strict=True)
    ]
