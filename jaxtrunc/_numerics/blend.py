"""Sums and moments over the parts of a mixture.

The parts are a list of arrays, each of which holds one or more along its leading axis. A result
keeps that axis, with the size 1.

A weight is kept as unit * exp(log), so a unit of 0 still has its derivative. A part of weight 0 may
have any moments, and then leaves no trace in the value or its derivatives.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.trees import entry, select
from jaxtrunc._special.derivatives import reverse_refusal
from jaxtrunc._special.elementary import capped, divide, eps, huge, log_vast, tiny


class Spread(NamedTuple):
    """The variance is `scale`² `scaled_variance`, which may leave the float range."""

    scale: Array
    scaled_variance: Array
    mean: Array  # less an origin. It has its derivatives wherever the variance is finite.

    def both_forms(self) -> tuple[Array, Array]:
        """The variance and the standard deviation."""
        scale, variance = lax.stop_gradient(self.scale), self.scaled_variance
        root = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
        whole = scale * (scale * variance)
        # Reverse mode starts from scale², and multiplies that by the weights of a rule.
        whole += reverse_refusal(variance, (variance > 0) & (whole < tiny(whole) / eps(whole)))
        # An overflow has no derivatives: in reverse mode even those that are 0 would be NaN.
        return jnp.where(whole == jnp.inf, jnp.inf, whole), scale * root


def _over(parts: Iterable[Any], reduction: Callable[..., Any], join: Callable[..., Any]) -> Any:
    """On a CPU the joining of single parts fuses, where a reduction would not."""
    return functools.reduce(
        join, (reduction(x, 0, keepdims=True) if _is_stack(x) else x for x in parts)
    )


def _is_stack(x: Any) -> bool:
    return np.shape(x)[:1] not in ((), (1,))


def total(parts: Iterable[Array]) -> Array:
    """Their sum. Each array must have the full length of its leading axis."""
    return _over(parts, jnp.sum, jnp.add)


def highest(parts: Iterable[Array]) -> Array:
    """Their maximum, for values without derivatives."""
    return _over(parts, jnp.max, jnp.maximum)


def any_of(masks: Iterable[Any]) -> Array:
    """Where at least one part's mask holds."""
    return _over(masks, jnp.any, operator.or_)


def all_of(masks: Iterable[Any]) -> Array:
    """Where every part's mask holds."""
    return _over(masks, jnp.all, operator.and_)


def of_highest(scores: Iterable[Array], values: Iterable[Array]) -> Array:
    """The value of the part with the highest score, with the derivatives of that part alone."""
    best: Any = None
    for pair in zip(scores, values, strict=True):
        if any(map(_is_stack, pair)):
            score, value = jnp.broadcast_arrays(*pair)
            place = jnp.argmax(score, 0, keepdims=True)
            pair = entry(score, place), entry(value, place)
        best = pair if best is None else select(pair[0] > best[0], pair, best)
    return best[1]


def dot(units: Iterable[Array], values: Iterable[Array]) -> Array:
    """The sum of the products."""
    return total(map(jnp.multiply, units, values))


def relative(units: list[Array], logs: list[Array]) -> tuple[Array, list[Array], list[Array]]:
    """The highest log that has a unit, all the logs less that, and their exponentials."""
    counted = [jnp.where(unit > 0, log, -jnp.inf) for unit, log in zip(units, logs, strict=True)]
    top = of_highest(counted, counted)
    shift = jnp.where(jnp.isinf(top), 0, top)
    logs = [capped(log - shift, math.log(huge(top)) / 2) for log in logs]
    return top, logs, list(map(jnp.exp, logs))


def _log_total(units: list[Array], logs: list[Array]) -> tuple[Array, list[Array], Array]:
    """`relative`, with the log of the sum of the weights in place of the exponentials."""
    top, logs, factors = relative(units, logs)
    return top, logs, log_vast(jnp.where(jnp.isinf(top), 1, dot(units, factors)))


def log_sum(units: list[Array], logs: list[Array]) -> Array:
    """log of the sum of the weights. A NaN log may go unseen where the result is infinite."""
    top, _, log_total = _log_total(units, logs)
    return jnp.where(jnp.isinf(top), lax.stop_gradient(top), top + log_total)


def normalized(units: list[Array], logs: list[Array]) -> tuple[list[Array], Array]:
    """Logs with which the weights add up to 1, and the log of their sum before."""
    top, logs, log_total = _log_total(units, logs)
    known = jnp.isfinite(top) & jnp.isfinite(log_total)
    logs = [jnp.where(known & (log > -jnp.inf), log - log_total, -jnp.inf) for log in logs]
    return logs, jnp.where(known, top + log_total, jnp.nan)


def weighted(log_weight: Array, x: Array) -> Array:
    """x exp(log_weight). An infinite x stays so, even if the weight underflows."""
    x = jnp.where(log_weight == -jnp.inf, 0, x)
    finite = jnp.isfinite(x)
    root = jnp.exp(log_weight / 2)  # the weight alone can underflow where the product does not
    return jnp.where(finite, (jnp.where(finite, x, 0) * root) * root, lax.stop_gradient(x))


def mean(units: list[Array], logs: list[Array], values: Sequence[Array]) -> Array:
    """The mean of the parts' values, for normalised weights."""
    held = (jnp.where((u > 0) | jnp.isfinite(x), x, 0) for u, x in zip(units, values, strict=True))
    return dot(units, map(weighted, logs, held))


def spread(units: list[Array], logs: list[Array], spreads: Sequence[Spread]) -> Spread:
    """The mixture's moments, from the parts' own about one origin."""
    centre = stored_with_derivatives(mean(units, logs, [x.mean for x in spreads]))
    parts = []  # for each: two lengths whose squares it adds, and a factor on the second
    for log, (scale, variance, own) in zip(logs, spreads, strict=True):
        apart = own - jnp.where(jnp.isfinite(centre), centre, 0)
        lengths = (weighted(log / 2, x) for x in (apart, lax.stop_gradient(scale)))
        parts.append((*lengths, jnp.where(log == -jnp.inf, 0, variance)))
    # In this unit the squares stay inside the float range.
    sizes = (
        jnp.where((unit > 0) & jnp.isfinite(length), jnp.abs(length) * jnp.sqrt(unit), 0)
        for unit, part in zip(units, parts, strict=True)
        for length in part[:2]
    )
    size = highest(lax.stop_gradient(list(sizes)))
    size = stored_with_derivatives(jnp.clip(size, tiny(size), huge(size) / 4))
    terms = []
    for unit, (apart, scale, variance) in zip(units, parts, strict=True):
        finite = jnp.isfinite(apart) & jnp.isfinite(variance)
        endless = lax.stop_gradient(jnp.abs(apart) + variance)
        apart, scale, variance = (jnp.where(finite, x, 0) for x in (apart, scale, variance))
        terms.append(unit * (divide(apart, size) ** 2 + divide(scale, size) ** 2 * variance))
        terms.append(jnp.where(~finite & (unit > 0), endless, 0))
    return Spread(size, jnp.where(jnp.isnan(centre), jnp.nan, total(terms)), centre)
