"""The probability at which a quantile is sought, and the search that needs only the tails."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core import inputs
from jaxtrunc._core.maps import inside
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, divide, eps, log_vast, next_up, tiny

# A law's log-cdf and log-sf at x, as a pytree.
LogTails = Callable[[Array], tuple[Array, Array]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Level:
    """The probability below a quantile, or above it where `upper`. With `log`, its logarithm."""

    value: Array
    upper: Any
    log: bool = dataclasses.field(metadata={"static": True}, default=False)

    def typed(self, dtype: Any, *like: Any) -> Level:
        """In a float type, and in the joint shape with the arrays in `like`."""
        rank = max(map(jnp.ndim, jax.tree.leaves((self, like))))
        value, upper, like = with_rank((inputs.cast(self.value, dtype), self.upper, like), rank)
        return Level(filled(value, dtype, upper, like), upper, self.log)

    @property
    def _range(self) -> tuple[float, float]:
        return (-math.inf, 0) if self.log else (0, 1)

    @property
    def is_inner(self) -> Array:
        """Where the probability lies strictly between 0 and 1."""
        return (self.value > self._range[0]) & (self.value < self._range[1])

    def where(self, used: Array) -> Level:
        """The level where it is `used`, and elsewhere that of the median."""
        half = -math.log(2) if self.log else 0.5
        return Level(jnp.where(used, self.value, half), self.upper, self.log)

    def probabilities(self) -> tuple[Array, Array]:
        """The cdf and the sf at the quantile. Either may underflow."""
        value = self.value
        both = (jnp.exp(value), -jnp.expm1(value)) if self.log else (value, 1 - value)
        return select(self.upper, both[::-1], both)

    def logs(self) -> tuple[Array, Array]:
        """Their logarithms."""
        if not self.log:
            return jax.tree.map(jnp.log, self.probabilities())
        both = self.value, log_vast(-jnp.expm1(self.value))
        return select(self.upper, both[::-1], both)

    def threshold(self, discrete: bool) -> tuple[Array, Array]:
        """Whether the lower tail is the smaller, and the log that this tail must reach.

        That is eased, so that a value of the cdf gives its own x although both were rounded.
        """
        p, q = self.probabilities()
        lower, log = p < q, jnp.minimum(*self.logs())
        if discrete and not self.log:
            # The complement of a probability near 1 has lost up to eps / 4. XLA would lose it
            # again in q + eps / 4, by adding it to the 1 in q = 1 - p.
            log += jnp.log1p(
                jnp.where(lower == self.upper, eps(p) / 4, 0) / jnp.where(lower, -p, q)
            )
        return lower, log + jnp.where(lower, -4, 4) * (eps(p) * (1 - log))

    def with_ends(self, x: Array, low: Array, high: Array) -> Array:
        """x at an inner level, an end at a probability of 0 or 1, and NaN beyond those."""
        first, last = select(self.upper, (high, low), (low, high))
        end = jnp.where(self.value == self._range[1], last, counts.nan_like(x))
        return jnp.where(self.is_inner, x, jnp.where(self.value == self._range[0], first, end))

    def by_depth(self, usual: Callable[[Level], Array], deep: Callable[[Level], Array]) -> Array:
        """The `usual` quantile, and the `deep` one where the probability all but underflows."""
        if not self.log:
            return usual(self)
        far = self.value < 0.75 * math.log(tiny(self.value))
        x = usual(self.where(~far))
        return lax.cond(far.any(), lambda: jnp.where(far, deep(self.where(far)), x), lambda: x)


def _flipped(word: Array) -> Array:
    """Between the bits of a float and an integer in the same order, both ways."""
    return jnp.where(word < 0, word ^ jnp.iinfo(word.dtype).max, word)


def bisected(tails: LogTails, low: Array, high: Array, level: Level) -> tuple[Array, Array]:
    """The first x in [low, high] that reaches a level, and the x before. It has no derivatives.

    It halves the floats or the counts, so the cdf may have any number of steps and flat parts.
    """
    tails, low, high, level = lax.stop_gradient((tails, low, high, level))
    discrete, dtype = counts.is_count(low), low.dtype
    is_lower, threshold = level.threshold(discrete)

    def word_of(x: Array) -> Array:
        x = jnp.where(counts.is_nan(low) | counts.is_nan(high), 0, x)
        return x if discrete else _flipped(lax.bitcast_convert_type(x, f"int{bits(x)}"))

    def point(word: Array) -> Array:
        if discrete:
            return word
        x = lax.bitcast_convert_type(_flipped(word), dtype)
        return jnp.where(jnp.abs(x) < tiny(x), 0, x)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = bracket
        middle = (first >> 1) + (last >> 1) + (first & last & 1)
        lower, upper = tails(point(middle))
        reached = jnp.where(is_lower, lower >= threshold, upper <= threshold) | (first >= last)
        reached |= jnp.isnan(lower) & (middle > 0)  # beyond a component's floats
        return jnp.where(reached, first, middle + 1), jnp.where(reached, middle, last)

    start, stop = (filled(end, end.dtype, threshold) for end in map(word_of, (low, high)))
    word = lax.fori_loop(0, bits(start), halve, (start, stop))[1]
    return point(jnp.maximum(word, start + 1) - 1), point(word)


def by_log_tails(tails: LogTails, low: Array, high: Array, level: Level) -> Array:
    """The quantile at a log-probability of any size. It moves so that its log-tail stays put."""
    x = bisected(tails, low, high, level)[1]
    return x if counts.is_count(x) else holding_its_tail(tails, x, low, high, level)


def holding_its_tail(tails: LogTails, x: Array, low: Array, high: Array, level: Level) -> Array:
    """x, which has this level as its log-tail, and moves so as to keep it."""
    first, last = lax.stop_gradient((low, high))
    at_low, at_high = x <= next_up(first), x >= -next_up(-last)
    inner = ~at_low & ~at_high

    def miss(x: Array) -> Array:
        return jnp.where(inner, jnp.where(level.upper, *tails(x)[::-1]) - level.value, 0)

    def step(slope: Callable[[Array], Array], change: Array) -> Array:
        return divide(change, jnp.where(inner, slope(jnp.ones_like(change)), 1))

    x = lax.custom_root(miss, jnp.where(inner, x, inside(first, last)), lambda _, x: x, step)
    return jnp.where(inner, x, jnp.where(at_low, low, high))
