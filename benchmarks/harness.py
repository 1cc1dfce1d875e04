"""Times contenders in turn within one run, and checks what each of them returns."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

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


def timed(function: Callable, arguments: tuple, repeats: int = 1) -> tuple[float, Any]:
    """The mean seconds of a call, and its result."""
    start = time.perf_counter()
    for _ in range(repeats):
        result = jax.block_until_ready(function(*arguments))
    return (time.perf_counter() - start) / repeats, result


def measure(contenders: list[Contender], cold: bool = False) -> list[Figure]:
    """Alternating the contenders lets a noisy machine slow them all alike."""
    calls = [(jax.jit(c.function) if c.jit else c.function, c.arguments) for c in contenders]
    firsts, times = [timed(*call) for call in calls], [[] for _ in calls]
    for _ in range(COLD_ROUNDS if cold else ROUNDS):
        for call, own in zip(calls, times, strict=True):
            if cold:
                jax.clear_caches()
            own.append(timed(*call, int(ROUND_LENGTH / own[-1]) + 1 if own else 1)[0])
    figures = []
    for contender, (first, result), own in zip(contenders, firsts, times, strict=True):
        median, right = statistics.median(own), contender.is_right(jax.tree.map(np.asarray, result))
        scale, unit = (1e3, "ms") if cold else (1e9 / contender.count, "ns")
        spread = (max(own) - min(own)) / 2 / median
        figures.append(Figure(median * scale, spread, unit, first, bool(right)))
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
