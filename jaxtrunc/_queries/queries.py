"""The compiled queries of a family on an interval. Each settles types and ranks, and delegates."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxtrunc._backend.fusion import quickly_compiled, stored_together
from jaxtrunc._core import inputs
from jaxtrunc._core.batches import batch_of
from jaxtrunc._core.closure import Closure
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Cut, Fault, Place, Restriction
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._numerics.blend import Spread
from jaxtrunc._queries import compilation
from jaxtrunc._queries.compilation import (
    compiled,
    cost_of,
    differentiable,
    for_derivatives,
    in_layout,
)
from jaxtrunc._queries.layout import Cost, Layout, laid_out
from jaxtrunc._queries.mapping import mappable
from jaxtrunc._sampling.batching import Plan, positions
from jaxtrunc._sampling.draws import draw
from jaxtrunc._sampling.randomness import Randomness, key_words
from jaxtrunc._sampling.rejection import Envelope
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._univariate import edges, mass, quantiles, tails
from jaxtrunc._univariate.anchoring import make_cut
from jaxtrunc._univariate.divergence import divergence, divergence_by_moments
from jaxtrunc._univariate.expectation import expectation
from jaxtrunc._univariate.levels import Level
from jaxtrunc._univariate.mass import Measure


def restriction(base: Hooks, interval: Interval, argument: Array | None = None) -> Restriction:
    """The law in the joint precision and rank with an argument. Counts leave the precision open."""
    law = interval.prepare(base, base._joint_type(interval, argument))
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
    return tuple(filled(end, end.dtype, law.family._parameters(), law[1:3]) for end in law.ends())


@functools.partial(jax.jit, static_argnames="dtype")
def fault(base: Hooks, interval: Interval, dtype: Any) -> Fault:
    def find(base: Hooks, interval: Interval) -> Fault:
        return base._methods.fault(interval.prepare(base, dtype))

    return laid_out(find, cost_of("quantile"))(base, interval)


def _sample(
    base: Hooks,
    interval: Interval,
    origin: Array | None,
    ceiling: Array | None,
    key: Array,
    plan: Plan,
) -> Any:
    """The draws, the plan's `extra`, and a breach or None."""

    def drawn(base: Hooks, interval: Interval, origin: Any, ceiling: Any, *rest: Any) -> Any:
        law, (shape, words) = interval.prepare(base, base._joint_type(interval, origin)), rest
        (low, high), rank = law.ends(), len(shape)
        origin = None if origin is None else with_rank(origin.astype(low.dtype), rank)
        strict = with_rank(interval.strictness(law.family, low, high), rank)
        own = plan._replace(shape=shape)
        return draw(law, words, own, origin, strict, with_rank(ceiling, rank))

    inverse = plan.method == "inverse"
    cost = cost_of("quantile")(base) if inverse else Cost()

    def at_places(*arguments: Any) -> Any:
        """Element by element, from each draw's key and number."""
        (*given, words, index), shape = arguments, batch_of(arguments)
        return drawn(*given, shape, with_rank((*words, np.uint32(0), index), len(shape)))

    def in_order(*arguments: Any) -> Any:
        *given, words, _ = arguments
        layout = Layout.of(given[:2], given[2:], cost, plan.shape)
        if batch_of(arguments) != plan.shape or (layout and layout.in_chunks):
            return laid_out(at_places, lambda _: cost)(*arguments)
        if layout is None or not layout.keeps_order:  # the draws are numbered in C order
            return drawn(*given, plan.shape, words)
        x, extra, breach = layout.run(drawn, given, words)
        first = (0,) * (len(plan.shape) - len(interval.batch_shape(base)))
        return x, extra, jax.tree.map(lambda field: field[first], breach)

    # A rejection loop joins `vmap` by itself.
    query = mappable(in_order) if inverse and "quantile" in base._methods.closed else in_order
    return query(base, interval, origin, ceiling, key_words(key), positions(plan.shape))


sample = jax.jit(_sample, static_argnames="plan")


def padded_sample(base: Hooks, *others: Any, key: Array, plan: Plan) -> Any:
    """`sample` for a loop, which is slow to compile. A small plain call is padded."""
    plain = compilation.is_plain(base, (others, key))
    if not plain or not (size := compilation.padded_size(plan.shape, compilation.DRAW_SIZES)):
        return sample(base, *others, key, plan=plan)
    program = quickly_compiled(_sample, compilation.DRAW_SIZES[size], "plan")
    query = functools.partial(program, key=key, plan=plan._replace(shape=(size,), padded=True))
    return compilation.padded_call(query, plan.shape, size, base, *others)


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


@differentiable("mass", searches=True)
def log_tails(
    base: Hooks, interval: Interval | None, x: Array, fractional: Array | None
) -> tuple[Array, Array]:
    """With no interval, those of the untruncated law."""
    law, x, _ = _at(base, interval or UNBOUNDED, x, fractional)
    if interval is None and base._verified and base.normalized:
        return edges.log_tails(tails.whole_tails(law.family, x), law, x)
    return edges.log_tails(tails.log_tails(law, x), law, x)


@in_layout(cost_of("density"))
def whole_log_prob(base: Hooks, _: None, x: Array, fractional: Array | None) -> Array:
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


@compiled("quantile", searches=True)
def quantile(base: Hooks, interval: Interval, level: Level, origin: Array | None) -> Array:
    law = interval.prepare(base, base._joint_type(interval, level.value, origin))
    rank = max(len(interval.batch_shape(base)), *map(jnp.ndim, jax.tree.leaves((level, origin))))
    kind = counts.count_type() if base.discrete else law.family.dtype
    origin = jnp.zeros((), kind) if origin is None else with_rank(origin.astype(kind), rank)
    return quantiles.quantile(law.with_rank(rank), level, origin)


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
def mean(base: Hooks, interval: Interval, origin: Array | None) -> Array:
    origin = jnp.zeros((), int) if origin is None else origin
    law = restriction(base, interval, origin)
    if not (base.discrete and counts.is_count(origin)):
        origin = origin.astype(law.family.dtype)
    value = base._methods.mean(law, with_rank(origin, _rank(base, interval, origin)))
    return edges.moment(value, law, 1)


def _two_moments(base: Hooks, interval: Interval, origin: Array | None = None) -> Spread:
    law = restriction(base, interval)
    cut = make_cut(law)
    origin = jnp.zeros_like(cut.low) if origin is None else origin
    scale, variance, mean = base._methods.spread(cut, origin)
    return Spread(scale, edges.moment(variance, law, 2), edges.moment(mean, law, 1))


two_moments = differentiable("moments")(_two_moments)


@differentiable("moments")
def spread(base: Hooks, interval: Interval) -> tuple[Array, Array]:
    """The variance and the standard deviation. Reverse mode would underflow in their unit."""
    return _two_moments(base, interval).both_forms()


@in_layout(cost_of("mode"))
def mode(base: Hooks, interval: Interval) -> Array:
    cut = make_cut(restriction(base, interval))
    return cut.or_nan(cut.family._mode_within(cut.low, cut.high))


@differentiable("moments")
def entropy(base: Hooks, interval: Interval) -> Array:
    law = restriction(base, interval)
    return edges.underived(base._methods.entropy(make_cut(law)), law.family)


def as_closure(f: Callable[[Array], Any], dtype: Any) -> Closure:
    """A user's function of one float, in a form that shares compiled code between calls."""
    return Closure.of("f", f, {dtype.name: (jax.ShapeDtypeStruct((), dtype),)}).opened()


def _at_each(f: Closure, place: Place) -> Array:
    return jnp.vectorize(lambda x: f(x.dtype, x))(place.x)


def _at_each_or(f: Closure, used: Array, fallback: Array, place: Place) -> Array:
    return _at_each(f, place._replace(x=jnp.where(used, place.x, fallback)))


@in_layout(cost_of("expectation"))
def expect(base: Hooks, interval: Interval, *, f: Closure) -> Array:
    cut = make_cut(interval.prepare(base, base._joint_type(interval)))
    return edges.underived(expectation(cut, Partial(_at_each, f)), cut.family)


@in_layout(cost_of("expectation"), law=4)
def where_used(
    base: Hooks, interval: Interval, used: Array, fallback: Array, *, f: Closure
) -> Array:
    """`expect` in a larger batch. Where it is not `used`, f may be unsound, and gets `fallback`."""
    shape = jnp.broadcast_shapes(used.shape, fallback.shape)
    cut = _in_shape(base, interval, fallback.dtype, shape)
    value = expectation(cut, Partial(_at_each_or, f, used[None], fallback[None]))
    return edges.underived(value, cut.family)


def _in_shape(base: Hooks, interval: Interval, dtype: Any, shape: tuple[int, ...]) -> Cut:
    law = interval.prepare(base, dtype).with_rank(len(shape))
    wide = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), law.family._parameters())
    law = law._replace(family=law.family._replace(**wide))
    return make_cut(law._replace(valid=filled(law.valid, bool, jnp.zeros(shape, bool)))).stored()


@jax.jit
@functools.partial(
    elementwise_jvp, careful=True, store=stored_together, layout=for_derivatives(lambda _: Cost())
)
def _closed_divergence(*laws: tuple[Hooks, Interval]) -> Array:
    dtype = laws[0][0]._joint_type(laws)
    rank = max(len(interval.batch_shape(base)) for base, interval in laws)
    p, q = (interval.prepare(base, dtype).with_rank(rank) for base, interval in laws)
    return divergence_by_moments(make_cut(p), make_cut(q))


def kl_divergence(p: tuple[Hooks, Interval], q: tuple[Hooks, Interval]) -> Array:
    closed = all("moments" in base._methods.closed for base, _ in (p, q))
    return (_closed_divergence if closed else _divergence)(p, q)


@in_layout(lambda _: Cost(tables=True))
def _divergence(p: tuple[Hooks, Interval], q: tuple[Hooks, Interval]) -> Array:
    dtype = p[0]._joint_type(p[1], q)
    shape = jnp.broadcast_shapes(*(interval.batch_shape(base) for base, interval in (p, q)))
    cuts = _in_shape(*p, dtype, shape), _in_shape(*q, dtype, shape)
    return edges.underived(divergence(*cuts), *(cut.family for cut in cuts))


@functools.partial(jax.jit, static_argnums=1)
def formula(base: Hooks, name: str) -> Array:
    """A closed form of the untruncated law, in the batch's shape and NaN where that is invalid."""
    family = base._cast()
    value = jnp.asarray(getattr(family, name)())
    valid = filled(family._is_valid(), bool, family._parameters())
    return counts.or_nan(valid, value if counts.is_count(value) else value.astype(family.dtype))
