"""The compiled function behind each member of `Truncated`: it settles types and ranks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Log, Logit
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._measure import density, moments, quantiles, routes, tails
from jaxtrunc._measure.cut import (
    Cut,
    Recipe,
    densest_point,
    inspected_cut,
    make_cut,
    within_support,
)
from jaxtrunc._measure.pieces import side_masses
from jaxtrunc._measure.routes import Stretch
from jaxtrunc._sampling.batching import Plan, positions
from jaxtrunc._sampling.draws import draw
from jaxtrunc._sampling.randomness import Randomness, key_words
from jaxtrunc._sampling.rejection import Envelope
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import with_value
from jaxtrunc._special.pointwise import Function, pointwise


def _smooth(route: str = "", careful: bool = False) -> Callable[[Function], Function]:
    """Compiles a query. Its derivatives are `pointwise` unless it integrates a user's density."""

    def wrap(query: Function) -> Function:
        @jax.jit
        @functools.wraps(query)
        def compiled(base: Hooks, *arguments: Any) -> Any:
            ours = base.trusted or (route and base.supplies(route) and not base.shared_fields)
            return (pointwise(query, careful) if ours else query)(base, *arguments)

        return compiled  # type: ignore[return-value]

    return wrap


def _cut(base: Hooks, interval: Interval, argument: Array | None = None, route: str = "") -> Any:
    """The cut, in the joint precision with an argument. Counts leave the precision open."""
    return _routed(*interval.prepare(base, base.joint_type(interval, argument)), route)


def _routed(family: Hooks, low: Array | None, high: Array | None, usable: Any, route: str) -> Any:
    """The one place that picks a query's route. A closed form needs only a `Stretch`."""
    if route and family.supplies(route):
        return Stretch.of(family, low, high, usable)
    # Offsets in these coordinates do not depend on the parameters, unless the anchor does.
    still = (
        route == "mass_route" and family.trusted and isinstance(family.coordinate(), Log | Logit)
    )
    return make_cut(family, low, high, usable, still)


def _log_mass(cut: Cut | Stretch) -> Array:
    return routes.log_mass(cut) if isinstance(cut, Stretch) else density.log_mass(cut)


def _align(cut: Any, *arguments: Array) -> tuple[Any, ...]:
    rank = max(cut.valid.ndim, *(argument.ndim for argument in arguments))
    return cut.with_rank(rank), *with_rank(arguments, rank)


def _at(base: Hooks, interval: Interval, x: Array, fractional: Array | None) -> tuple[Any, ...]:
    cut = _cut(base, interval, None if base.discrete else x, "mass_route")
    return _align(cut, *inputs.cast_point(x, fractional, base.discrete, cut.dtype))


@jax.jit
def ends(base: Hooks, interval: Interval) -> tuple[Array, ...]:
    family, low, high, _ = interval.prepare(base, base.joint_type(interval))
    return tuple(
        filled(end, end.dtype, family.parameters(), low, high)
        for end in within_support(family, low, high)
    )


@jax.jit
def fault(base: Hooks, interval: Interval) -> Any:
    return inspected_cut(*interval.prepare(base, base.joint_type(interval)))[1]


@functools.partial(jax.jit, static_argnames=("plan", "impute", "with_info"))
def sample(
    base: Hooks,
    interval: Interval,
    key: Array,
    origin: Array | None,
    plan: Plan,
    impute: bool,
    with_info: bool,
) -> Any:
    recipe = Recipe(*interval.prepare(base, base.joint_type(interval, origin)))
    low, high = within_support(recipe.family, recipe.low, recipe.high)
    rank = len(plan.shape)
    origin = None if origin is None else with_rank(origin.astype(low.dtype), rank)
    strict = with_rank(interval.strictness(recipe.family, low, high), rank)
    x, info, breach = draw(recipe, key, plan, origin, strict, impute)
    return x, info if with_info else None, breach


@functools.partial(jax.jit, static_argnames=("method", "count"))
def proposals(
    base: Hooks, interval: Interval, key: Array, method: str, count: int
) -> tuple[Array, Array, Array]:
    """Proposed offsets, with the logs of the envelope and of the density there, for inspection."""
    cut = _cut(base, interval)
    index = positions((count, *cut.valid.shape))
    cut = cut.with_rank(index.ndim)
    t, log_envelope = Envelope.over(cut, method).propose(
        Randomness(key_words(key), index, jnp.zeros((), int), cut.dtype)
    )
    inside = (t >= -cut.left) & (t <= cut.right)
    return t, log_envelope, jnp.where(inside, cut.family.log_ratio(cut.anchor)(t), -jnp.inf)


@_smooth("mass_route")
def log_prob(base: Hooks, interval: Interval, x: Array, fractional: Array | None) -> Array:
    return _log_prob(*_at(base, interval, x, fractional))


def _log_prob(cut: Cut | Stretch, x: Array, fractional: Array) -> Array:
    if isinstance(cut, Stretch):
        return routes.log_prob(cut, x, fractional)
    return density.log_prob(cut, x, fractional)


@_smooth("mass_route")
def log_tails(
    base: Hooks, interval: Interval, x: Array, fractional: Array | None
) -> tuple[Array, Array]:
    cut, x, _ = _at(base, interval, x, fractional)
    if isinstance(cut, Stretch):
        return routes.log_tails(cut, x)
    return tails.log_tails(cut, side_masses(cut), x)


@_smooth("mass_route")
def whole_tails(base: Hooks, x: Array, fractional: Array | None) -> tuple[Array, Array]:
    """`log_tails` with no bounds, for a family whose density is known to integrate to 1."""
    dtype = base.joint_type(None if base.discrete else x)
    rank = max(len(base.batch_shape), x.ndim)
    family = base.cast(dtype).with_rank(rank)
    x = with_rank(inputs.cast_point(x, fractional, base.discrete, dtype)[0], rank)
    return tails.whole_tails(
        family, x, lambda low, high, used: _log_mass(_routed(family, low, high, used, "mass_route"))
    )


@jax.jit
def probability(log_tail: Array, log_other: Array) -> Array:
    """A tail's probability. Near 1, the other tail gives it correctly rounded."""
    return jnp.where(log_tail < log_other, jnp.exp(log_tail), 1 - jnp.exp(log_other))


@jax.jit
def icdf(base: Hooks, interval: Interval, p: Array) -> Array:
    # A count's route is right to rounding, but only a search gives icdf(cdf(k)) = k.
    cut = _cut(base, interval, p, "" if base.discrete else "quantile_route")
    cut, p = _align(cut, p.astype(cut.dtype))
    return quantiles.icdf(cut, filled(p, cut.dtype, cut.valid))


@_smooth("mass_route")
def log_mass(base: Hooks, interval: Interval) -> Array:
    cut = _cut(base, interval, route="mass_route")
    if interval.inner is None:
        return _log_mass(cut)
    # Far out, a difference of two log-masses has no digits. One of the densities at a point has.
    whole = _routed(*interval.inner.prepare(base, cut.dtype), "mass_route")
    x, no_fraction = densest_point(_cut(base, interval)), jnp.zeros((), bool)
    value = _log_prob(*_align(whole, x, no_fraction)) - _log_prob(*_align(cut, x, no_fraction))
    value = with_value(value, jnp.minimum(value, 0))
    return cut.or_nan(jnp.where(with_rank(whole.is_point, value.ndim), 0, value))


@_smooth("mean_route", careful=True)
def mean(base: Hooks, interval: Interval, origin: Array) -> Array:
    cut = _cut(base, interval, origin, "mean_route")
    whole = base.discrete and counts.is_count(origin)
    cut, origin = _align(cut, origin if whole else origin.astype(cut.dtype))
    return routes.mean(cut, origin) if isinstance(cut, Stretch) else moments.mean(cut, origin)


@_smooth(careful=True)
def _scaled_variance(base: Hooks, interval: Interval) -> tuple[Array, Array]:
    return moments.scaled_variance(_cut(base, interval))


@jax.jit
def spread(base: Hooks, interval: Interval) -> tuple[Array, Array]:
    """The variance and the standard deviation."""
    scale, variance = _scaled_variance(base, interval)
    scale = jax.lax.stop_gradient(scale)
    root = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return scale * (scale * variance), scale * root


@jax.jit
def mode(base: Hooks, interval: Interval) -> Array:
    cut = _cut(base, interval)
    return cut.or_nan(cut.family.mode_within(cut.low, cut.high))


@_smooth()
def entropy(base: Hooks, interval: Interval) -> Array:
    return moments.entropy(_cut(base, interval))
