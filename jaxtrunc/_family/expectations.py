"""The compiled queries of `expect` and `kl_divergence`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._family.closure import Closure
from jaxtrunc._measure.cut import Cut, make_cut
from jaxtrunc._measure.divergence import divergence
from jaxtrunc._measure.expectation import expectation


def as_closure(f: Callable[[Array], Any], dtype: Any) -> Closure:
    """A user's function of one float, in a form that shares compiled code between calls."""
    return Closure.of("f", f, {dtype.name: (jax.ShapeDtypeStruct((), dtype),)})


def _at_each(f: Closure, _: Array, x: Array) -> Array:
    return jnp.vectorize(lambda x: f(x.dtype, x))(x)


def _at_each_or(f: Closure, used: Array, spare: Array, t: Array, x: Array) -> Array:
    return _at_each(f, t, jnp.where(used, x, spare))


@jax.jit
def expect(base: Hooks, interval: Interval, f: Closure) -> Array:
    cut = make_cut(*interval.prepare(base, base.joint_type(interval)))
    return expectation(cut, Partial(_at_each, f))


def where_used(base: Hooks, interval: Interval, f: Closure, used: Array, spare: Array) -> Array:
    """`expect` in a larger batch. Where it is not `used`, f is read at `spare` alone."""
    shape = jnp.broadcast_shapes(used.shape, spare.shape)
    cut = _in_shape(base, interval, spare.dtype, shape)
    return expectation(cut, Partial(_at_each_or, f, used[None], spare[None]))


def _in_shape(base: Hooks, interval: Interval, dtype: Any, shape: tuple[int, ...]) -> Cut:
    family, low, high, usable = interval.prepare(base, dtype)
    low, high, usable = with_rank((low, high, usable), len(shape))
    everywhere = filled(usable, bool, jnp.zeros(shape, bool))
    return make_cut(family.with_rank(len(shape)), low, high, everywhere)


@jax.jit
def kl_divergence(p: tuple[Hooks, Interval], q: tuple[Hooks, Interval]) -> Array:
    dtype = p[0].joint_type(p[1], q)
    shape = jnp.broadcast_shapes(*(interval.batch_shape(base) for base, interval in (p, q)))
    return divergence(_in_shape(*p, dtype, shape), _in_shape(*q, dtype, shape))
