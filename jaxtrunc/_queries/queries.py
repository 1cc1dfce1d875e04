"""The compiled function behind each member of `Truncated`: it settles types and ranks."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.faults import Fault
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._numerics.blend import Spread
from jaxtrunc._piecewise.partition import partition
from jaxtrunc._queries import padding
from jaxtrunc._queries.compilation import compiled, differentiable
from jaxtrunc._sampling.batching import Plan, positions
from jaxtrunc._sampling.draws import draw
from jaxtrunc._sampling.randomness import Randomness, key_words
from jaxtrunc._sampling.rejection import Envelope
from jaxtrunc._special import counts
from jaxtrunc._univariate import edges, mass, moments, quantiles, tails
from jaxtrunc._univariate.anchoring import anchored, make_cut
from jaxtrunc._univariate.dispatch import is_piecewise
from jaxtrunc._univariate.inspection import inspect
from jaxtrunc._univariate.mass import Measure


def restriction(base: Hooks, interval: Interval, argument: Array | None = None) -> Restriction:
    """The law in the joint precision and rank with an argument. Counts leave the precision open."""
    law = interval.prepare(base, base.joint_type(interval, argument))
    return law if argument is None else law.with_rank(_rank(base, interval, argument))


def _rank(base: Hooks, interval: Interval, argument: Array) -> int:
    return max(len(interval.batch_shape(base)), argument.ndim)


def _at(base: Hooks, interval: Interval, x: Array, fractional: Array | None) -> tuple[Any, ...]:
    """The law, x and `fractional`, in one type and rank."""
    rank = _rank(base, interval, x)
    law = restriction(base, interval, None if base.discrete else x).with_rank(rank)
    x, fractional = with_rank(
        inputs.cast_point(x, fractional, base.discrete, law.family.dtype), rank
    )
    if (lost := law.family._overflows(x)) is not None:
        start, end = law.ends()
        x = jnp.where(lost & (x >= start) & (x <= end), jnp.nan, x)
    return law, x, fractional


@jax.jit
def ends(base: Hooks, interval: Interval) -> tuple[Array, ...]:
    law = restriction(base, interval)
    return tuple(filled(end, end.dtype, law.family.parameters(), law[1:3]) for end in law.ends())


@functools.partial(jax.jit, static_argnames="dtype")
def fault(base: Hooks, interval: Interval, dtype: Any) -> Fault:
    law = interval.prepare(base, dtype)
    return partition(law.resolved()).fault if is_piecewise(base) else inspect(anchored(law))


def _sample(
    base: Hooks,
    interval: Interval,
    origin: Array | None,
    ceiling: Array | None,
    key: Array,
    plan: Plan,
    impute: bool,
    with_info: bool,
) -> Any:
    """The draws, their info or None, and a breach or None."""
    law = interval.prepare(base, base.joint_type(interval, origin))
    (low, high), rank = law.ends(), len(plan.shape)
    origin = None if origin is None else with_rank(origin.astype(low.dtype), rank)
    strict = with_rank(interval.strictness(law.family, low, high), rank)
    x, info, breach = draw(law, key, plan, origin, strict, impute, with_rank(ceiling, rank))
    return x, info if with_info else None, breach


_STATIC = "plan", "impute", "with_info"
sample = jax.jit(_sample, static_argnames=_STATIC)


def padded_sample(base: Hooks, *others: Any, key: Array, plan: Plan, **options: bool) -> Any:
    """`sample` for a loop, which is slow to compile. A small plain call is padded."""
    plain = padding.is_plain(base, (others, key))
    if not plain or not (size := padding.padded_size(plan.shape, padding.DRAW_SIZES)):
        return sample(base, *others, key, plan=plan, **options)
    program = padding.program(_sample, padding.DRAW_SIZES[size], *_STATIC)
    query = functools.partial(
        program, key=key, plan=plan._replace(shape=(size,), padded=True), **options
    )
    return padding.padded_call(query, plan.shape, size, base, *others)


@functools.partial(jax.jit, static_argnames=("method", "count"))
def proposals(
    base: Hooks, interval: Interval, key: Array, method: str, count: int
) -> tuple[Array, Array, Array]:
    """Proposed offsets, with the logs of the envelope and of the density there, for inspection."""
    cut = make_cut(restriction(base, interval))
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


@differentiable("mass", is_shared=_has_many_rows)
def log_prob(base: Hooks, interval: Interval, x: Array, fractional: Array | None) -> Array:
    law, *point = _at(base, interval, x, fractional)
    return edges.log_share(Measure.of(law).log_prob(*point), law, point[0], point[0])


@differentiable("mass")
def log_tails(
    base: Hooks, interval: Interval | None, x: Array, fractional: Array | None
) -> tuple[Array, Array]:
    """With no interval, those of the untruncated law."""
    law, x, _ = _at(base, interval or UNBOUNDED, x, fractional)
    if interval is None and base.trusted and base.normalized:
        return edges.log_tails(tails.whole_tails(law.family, x), law, x)
    return edges.log_tails(tails.log_tails(law, x), law, x)


@jax.jit
def whole_log_prob(base: Hooks, x: Array, fractional: Array | None) -> Array:
    """`log_prob` with no bounds, for a family whose density is known to integrate to 1."""
    law, *point = _at(base, UNBOUNDED, x, fractional)
    return edges.log_share(mass.whole_log_prob(law.family, *point), law, point[0], point[0])


@jax.jit
def probability(log_tail: Array, log_other: Array) -> Array:
    """A tail's probability. Near 1, the other tail gives it correctly rounded."""
    is_less = log_tail < log_other
    less, more = select(is_less, (log_tail, log_other), (log_other, log_tail))
    # An empty tail may still grow, as that of `Poisson(0)` does. Only the other one shows that.
    smaller = jnp.where(less == -jnp.inf, 0 - more * (1 + more / 2), jnp.exp(less))
    return jnp.where(is_less, smaller, 1 - smaller)


@compiled("quantile")
def icdf(base: Hooks, interval: Interval, p: Array) -> Array:
    law = restriction(base, interval, p)
    p = with_rank(inputs.cast(p, law.family.dtype), _rank(base, interval, p))
    return quantiles.icdf(law, p)


@differentiable("mass")
def log_mass(base: Hooks, interval: Interval) -> Array:
    law = restriction(base, interval)
    if interval.inner is None:
        return edges.log_share(Measure.of(law).log_mass(), Restriction(law.family), *law[1:3])
    whole = interval.inner.prepare(base, law.family.dtype).with_rank(
        len(interval.batch_shape(base))
    )
    value, valid = mass.log_share(Measure.of(whole), law)
    return edges.log_share(counts.or_nan(valid, value), whole, *law[1:3])


@differentiable("mean")
def mean(base: Hooks, interval: Interval, origin: Array) -> Array:
    law = restriction(base, interval, origin)
    if not (base.discrete and counts.is_count(origin)):
        origin = origin.astype(law.family.dtype)
    value = moments.mean(law, with_rank(origin, _rank(base, interval, origin)))
    return edges.moment(value, law, 1)


def _two_moments(base: Hooks, interval: Interval, origin: Array | None = None) -> Spread:
    law = restriction(base, interval)
    scale, variance, mean = moments.spread(make_cut(law), origin)
    return Spread(scale, edges.moment(variance, law, 2), edges.moment(mean, law, 1))


two_moments = differentiable("moments")(_two_moments)


@differentiable("moments")
def spread(base: Hooks, interval: Interval) -> tuple[Array, Array]:
    """The variance and the standard deviation. Reverse mode would underflow in their unit."""
    return _two_moments(base, interval).both_forms()


@jax.jit
def mode(base: Hooks, interval: Interval) -> Array:
    cut = make_cut(restriction(base, interval))
    return cut.or_nan(cut.family.mode_within(cut.low, cut.high))


@differentiable("moments")
def entropy(base: Hooks, interval: Interval) -> Array:
    law = restriction(base, interval)
    return edges.underived(moments.entropy(make_cut(law)), law.family)
