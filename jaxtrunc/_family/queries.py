"""The compiled function behind each member of `Truncated`: it settles types and ranks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._measure import density, moments, quantiles, tails
from jaxtrunc._measure.cut import Cut, inspected_cut, make_cut, within_support
from jaxtrunc._measure.pieces import side_masses
from jaxtrunc._sampling.batching import Plan, positions
from jaxtrunc._sampling.draws import draw
from jaxtrunc._sampling.randomness import Randomness, key_words
from jaxtrunc._sampling.rejection import Envelope
from jaxtrunc._special import counts


def _cut(base: Hooks, interval: Interval, argument: Array | None = None) -> Cut:
    """The cut, in the joint precision with an argument. Counts leave the precision open."""
    return make_cut(*interval.prepare(base, base.joint_type(interval, argument)))


def _align(cut: Cut, *arguments: Array) -> tuple[Any, ...]:
    rank = max(cut.valid.ndim, *(argument.ndim for argument in arguments))
    return cut.with_rank(rank), *with_rank(arguments, rank)


def _at(
    base: Hooks, interval: Interval, x: Array, fractional: Array | None
) -> tuple[Cut, Array, Array]:
    cut = _cut(base, interval, None if base.discrete else x)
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
    cut = _cut(base, interval, origin)
    origin = None if origin is None else with_rank(origin.astype(cut.low.dtype), len(plan.shape))
    strict = with_rank(interval.strictness(cut.family, cut.low, cut.high), len(plan.shape))
    x, info, breach = draw(cut, key, plan, origin, strict, impute)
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


@jax.jit
def log_prob(base: Hooks, interval: Interval, x: Array, fractional: Array | None) -> Array:
    return density.log_prob(*_at(base, interval, x, fractional))


@jax.jit
def log_tails(
    base: Hooks, interval: Interval, x: Array, fractional: Array | None
) -> tuple[Array, Array]:
    cut, x, _ = _at(base, interval, x, fractional)
    return tails.log_tails(cut, side_masses(cut), x)


@jax.jit
def probability(log_tail: Array, log_other: Array) -> Array:
    """A tail's probability. Near 1, the other tail gives it correctly rounded."""
    return jnp.where(log_tail < log_other, jnp.exp(log_tail), 1 - jnp.exp(log_other))


@jax.jit
def icdf(base: Hooks, interval: Interval, p: Array) -> Array:
    cut = _cut(base, interval, p)
    cut, p = _align(cut, p.astype(cut.dtype))
    return quantiles.icdf(cut, filled(p, cut.dtype, cut.valid))


@jax.jit
def log_mass(base: Hooks, interval: Interval) -> Array:
    cut = _cut(base, interval)
    if interval.inner is None:
        return density.log_mass(cut)
    whole = make_cut(*interval.inner.prepare(base, cut.dtype)).with_rank(cut.valid.ndim)
    return density.log_share(cut, whole)


@jax.jit
def mean(base: Hooks, interval: Interval, origin: Array) -> Array:
    cut, whole = _cut(base, interval, origin), base.discrete and counts.is_count(origin)
    return moments.mean(*_align(cut, origin if whole else origin.astype(cut.dtype)))


@jax.jit
def spread(base: Hooks, interval: Interval) -> tuple[Array, Array]:
    """The variance and the standard deviation."""
    scale, variance = moments.scaled_variance(_cut(base, interval))
    root = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return scale * (scale * variance), scale * root


@jax.jit
def mode(base: Hooks, interval: Interval) -> Array:
    cut = _cut(base, interval)
    return cut.or_nan(cut.family.mode_within(cut.low, cut.high))


@jax.jit
def entropy(base: Hooks, interval: Interval) -> Array:
    return moments.entropy(_cut(base, interval))
