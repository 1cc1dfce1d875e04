"""Sums and moments over the parts of a mixture, which are lists of arrays.

A weight is kept as unit * exp(log), so a unit of 0 still has its derivative. A part of weight 0 may
have any moments, and then leaves no trace in the value or its derivatives.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._special.derivatives import elementwise_jvp, reverse_refusal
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


def dot(units: Iterable[Array], values: Iterable[Array]) -> Array:
    """The sum of the products. On a CPU this fuses, where a reduction would not."""
    return functools.reduce(jnp.add, map(jnp.multiply, units, values))


def relative(units: list[Array], logs: list[Array]) -> tuple[Array, list[Array], list[Array]]:
    """The highest log that has a unit, all the logs less that, and their exponentials."""
    counted = (jnp.where(unit > 0, log, -jnp.inf) for unit, log in zip(units, logs, strict=True))
    top = functools.reduce(lambda a, b: jnp.where(b > a, b, a), counted)
    logs = [capped(log - top, math.log(huge(top)) / 2) for log in logs]
    return top, logs, list(map(jnp.exp, logs))


@elementwise_jvp
def log_sum(units: list[Array], logs: list[Array]) -> Array:
    """log of the sum of the weights. A NaN log may go unseen where the result is infinite."""
    top, _, factors = relative(units, logs)
    return jnp.where(jnp.isinf(top), lax.stop_gradient(top), top + log_vast(dot(units, factors)))


@elementwise_jvp
def normalized(units: list[Array], logs: list[Array]) -> tuple[list[Array], Array]:
    """Logs with which the weights add up to 1, and the log of their sum before."""
    top, logs, factors = relative(units, logs)
    log_total = log_vast(dot(units, factors))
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
    size = lax.stop_gradient(functools.reduce(jnp.maximum, sizes))
    size = stored_with_derivatives(jnp.clip(size, tiny(size), huge(size) / 4))
    total = jnp.zeros_like(size)
    for unit, (apart, scale, variance) in zip(units, parts, strict=True):
        finite = jnp.isfinite(apart) & jnp.isfinite(variance)
        endless = lax.stop_gradient(jnp.abs(apart) + variance)
        apart, scale, variance = (jnp.where(finite, x, 0) for x in (apart, scale, variance))
        total += unit * (divide(apart, size) ** 2 + divide(scale, size) ** 2 * variance)
        total += jnp.where(~finite & (unit > 0), endless, 0)
    return Spread(size, jnp.where(jnp.isnan(centre), jnp.nan, total), centre)
