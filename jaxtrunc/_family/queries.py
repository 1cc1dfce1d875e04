"""The compiled function behind each member of `Truncated`: it settles types and ranks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._family import routing
from jaxtrunc._family.routing import align, cut_of, routed, smooth
from jaxtrunc._measure import density, moments, quantiles, routes, tails
from jaxtrunc._measure.cut import (
    Recipe,
    inspected_cut,
    within_support,
)
from jaxtrunc._measure.pieces import side_masses
from jaxtrunc._measure.routes import Stretch
from jaxtrunc._sampling.batching import Plan, positions
from jaxtrunc._sampling.draws import draw
from jaxtrunc._sampling.randomness import Randomness, key_words
from jaxtrunc._sampling.rejection import Envelope
from jaxtrunc._special import counts


def _at(base: Hooks, interval: Interval, x: Array, fractional: Array | None) -> tuple[Any, ...]:
    cut = cut_of(base, interval, None if base.discrete else x, "mass_route")
    return align(cut, *inputs.cast_point(x, fractional, base.discrete, cut.dtype))


@jax.jit
def ends(base: Hooks, interval: Interval) -> tuple[Array, ...]:
    family, low, high, _ = interval.prepare(base, base.joint_type(interval))
    return tuple(
        filled(end, end.dtype, family.parameters(), low, high)
        for end in within_support(family, low, high)
    )


@functools.partial(jax.jit, static_argnames="dtype")
def fault(base: Hooks, interval: Interval, dtype: Any) -> Any:
    return inspected_cut(*interval.prepare(base, dtype))[1]


@functools.partial(jax.jit, static_argnames=("plan", "impute", "with_info"))
def sample(
    base: Hooks,
    interval: Interval,
    key: Array,
    origin: Array | None,
    ceiling: Array | None,
    plan: Plan,
    impute: bool,
    with_info: bool,
) -> Any:
    recipe = Recipe(*interval.prepare(base, base.joint_type(interval, origin)))
    low, high = within_support(recipe.family, recipe.low, recipe.high)
    rank = len(plan.shape)
    origin = None if origin is None else with_rank(origin.astype(low.dtype), rank)
    strict = with_rank(interval.strictness(recipe.family, low, high), rank)
    x, info, breach = draw(recipe, key, plan, origin, strict, impute, with_rank(ceiling, rank))
    return x, info if with_info else None, breach


@functools.partial(jax.jit, static_argnames=("method", "count"))
def proposals(
    base: Hooks, interval: Interval, key: Array, method: str, count: int
) -> tuple[Array, Array, Array]:
    """Proposed offsets, with the logs of the envelope and of the density there, for inspection."""
    cut = cut_of(base, interval)
    index = positions((count, *cut.valid.shape))
    cut = cut.with_rank(index.ndim)
    t, log_envelope = Envelope.over(cut, method).propose(
        Randomness(key_words(key), index, jnp.zeros((), int), cut.dtype)
    )
    inside = (t >= -cut.left) & (t <= cut.right)
    return t, log_envelope, jnp.where(inside, cut.family.log_ratio(cut.anchor)(t), -jnp.inf)


def _has_many_rows(base: Hooks, interval: Interval, x: Array, _: Array | None) -> bool:
    batch = interval.batch_shape(base)
    return jnp.broadcast_shapes(batch, x.shape) != batch


@smooth("mass_route", is_shared=_has_many_rows)
def log_prob(base: Hooks, interval: Interval, x: Array, fractional: Array | None) -> Array:
    return routing.log_prob(*_at(base, interval, x, fractional))


@smooth("mass_route")
def log_tails(
    base: Hooks, interval: Interval, x: Array, fractional: Array | None
) -> tuple[Array, Array]:
    cut, x, _ = _at(base, interval, x, fractional)
    if isinstance(cut, Stretch):
        return routes.log_tails(cut, x)
    return tails.log_tails(cut, side_masses(cut), x)


def _whole_at(base: Hooks, x: Array, fractional: Array | None) -> tuple[Hooks, Array, Array]:
    dtype = base.joint_type(None if base.discrete else x)
    rank = len(inputs.joint_shape({"x": x.shape, **base.shapes()}))
    point = with_rank(inputs.cast_point(x, fractional, base.discrete, dtype), rank)
    return base.cast(dtype).with_rank(rank), *point


@jax.jit
def whole_log_prob(base: Hooks, x: Array, fractional: Array | None) -> Array:
    """`log_prob` with no bounds, for a family whose density is known to integrate to 1."""
    return density.whole_log_prob(*_whole_at(base, x, fractional))


@smooth("mass_route")
def whole_tails(base: Hooks, x: Array, fractional: Array | None) -> tuple[Array, Array]:
    """The same for `log_tails`."""
    return routing.whole_tails(*_whole_at(base, x, fractional)[:2])


def base_tails(
    base: Hooks, interval: Interval | None, x: Array, fractional: Array | None
) -> tuple[Array, Array]:
    """`log_tails` of a family that may be uncut."""
    if interval is None and base.trusted and base.normalized:
        return whole_tails(base, x, fractional)
    return log_tails(base, interval or UNBOUNDED, x, fractional)


@jax.jit
def probability(log_tail: Array, log_other: Array) -> Array:
    """A tail's probability. Near 1, the other tail gives it correctly rounded."""
    smaller = jnp.exp(jnp.where(log_tail < log_other, log_tail, log_other))
    return jnp.where(log_tail < log_other, smaller, 1 - smaller)


@jax.jit
def icdf(base: Hooks, interval: Interval, p: Array) -> Array:
    # A count's route is right to rounding, but only a search gives icdf(cdf(k)) = k.
    cut = cut_of(base, interval, p, "" if base.discrete else "quantile_route")
    cut, p = align(cut, p.astype(cut.dtype))
    return quantiles.icdf(cut, filled(p, cut.dtype, cut.valid))


@smooth("mass_route")
def log_mass(base: Hooks, interval: Interval) -> Array:
    part = interval.prepare(base, dtype := base.joint_type(interval))
    if interval.inner is None:
        return routing.log_mass(routed(*part, "mass_route"))
    value, valid = routing.log_share(
        routed(*interval.inner.prepare(base, dtype), "mass_route"), part
    )
    return counts.or_nan(valid, value)


@smooth("mean_route", careful=True)
def mean(base: Hooks, interval: Interval, origin: Array) -> Array:
    cut = cut_of(base, interval, origin, "mean_route")
    whole = base.discrete and counts.is_count(origin)
    return routing.mean(cut, origin if whole else origin.astype(cut.dtype))


@smooth(careful=True)
def scaled_variance(base: Hooks, interval: Interval) -> tuple[Array, Array]:
    return moments.scaled_variance(cut_of(base, interval))


@jax.jit
def spread(base: Hooks, interval: Interval) -> tuple[Array, Array]:
    """The variance and the standard deviation."""
    return in_both_forms(*scaled_variance(base, interval))


def in_both_forms(scale: Array, variance: Array) -> tuple[Array, Array]:
    """The same from a scale, and the variance over its square."""
    scale = jax.lax.stop_gradient(scale)
    root = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    whole = scale * (scale * variance)
    # An overflowed variance has no derivatives: in reverse mode even those that are 0 would be NaN.
    return jnp.where(whole == jnp.inf, jnp.inf, whole), scale * root


@jax.jit
def mode(base: Hooks, interval: Interval) -> Array:
    cut = cut_of(base, interval)
    return cut.or_nan(cut.family.mode_within(cut.low, cut.high))


@smooth(careful=True)
def entropy(base: Hooks, interval: Interval) -> Array:
    return moments.entropy(cut_of(base, interval))
