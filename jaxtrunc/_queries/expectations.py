"""The compiled queries of `expect` and `kl_divergence`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxtrunc._core.closure import Closure
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Cut, Place
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import filled
from jaxtrunc._univariate import edges
from jaxtrunc._univariate.anchoring import make_cut
from jaxtrunc._univariate.divergence import divergence
from jaxtrunc._univariate.expectation import expectation


def as_closure(f: Callable[[Array], Any], dtype: Any) -> Closure:
    """A user's function of one float, in a form that shares compiled code between calls."""
    return Closure.of("f", f, {dtype.name: (jax.ShapeDtypeStruct((), dtype),)}).opened()


def _at_each(f: Closure, place: Place) -> Array:
    return jnp.vectorize(lambda x: f(x.dtype, x))(place.x)


def _at_each_or(f: Closure, used: Array, spare: Array, place: Place) -> Array:
    return _at_each(f, place._replace(x=jnp.where(used, place.x, spare)))


@jax.jit
def expect(base: Hooks, interval: Interval, f: Closure) -> Array:
    cut = make_cut(interval.prepare(base, base.joint_type(interval)))
    return edges.underived(expectation(cut, Partial(_at_each, f)), cut.family)


def where_used(base: Hooks, interval: Interval, f: Closure, used: Array, spare: Array) -> Array:
    """`expect` in a larger batch. f may be unsound on a piece without weight, so gets `spare`."""
    shape = jnp.broadcast_shapes(used.shape, spare.shape)
    cut = _in_shape(base, interval, spare.dtype, shape)
    value = expectation(cut, Partial(_at_each_or, f, used[None], spare[None]))
    return edges.underived(value, cut.family)


def _in_shape(base: Hooks, interval: Interval, dtype: Any, shape: tuple[int, ...]) -> Cut:
    law = interval.prepare(base, dtype).with_rank(len(shape))
    wide = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), law.family.parameters())
    law = law._replace(family=law.family.replace(**wide))
    return make_cut(law._replace(valid=filled(law.valid, bool, jnp.zeros(shape, bool)))).staged()


@jax.jit
def kl_divergence(p: tuple[Hooks, Interval], q: tuple[Hooks, Interval]) -> Array:
    dtype = p[0].joint_type(p[1], q)
    shape = jnp.broadcast_shapes(*(interval.batch_shape(base) for base, interval in (p, q)))
    cuts = _in_shape(*p, dtype, shape), _in_shape(*q, dtype, shape)
    return edges.underived(divergence(*cuts), *(cut.family for cut in cuts))
