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
from jaxtrunc._family.routing import Part
from jaxtrunc._measure.cut import Cut, make_cut
from jaxtrunc._measure.divergence import divergence
from jaxtrunc._measure.expectation import expectation


def as_closure(f: Callable[[Array], Any], dtype: Any) -> Closure:
    """A user's function of one float, in a form that shares compiled code between calls."""
    return Closure.of("f", f, {dtype.name: (jax.ShapeDtypeStruct((), dtype),)})


def _at_each(f: Closure, _: Array, x: Array) -> Array:
    return jnp.vectorize(lambda x: f(x.dtype, x))(x)


def of_part(part: Part, f: Closure) -> Array:
    """E f(X) under a prepared family and interval."""
    return expectation(make_cut(*part), Partial(_at_each, f))


@jax.jit
def expect(base: Hooks, interval: Interval, f: Closure) -> Array:
    return of_part(interval.prepare(base, base.joint_type(interval)), f)


@jax.jit
def kl_divergence(p: tuple[Hooks, Interval], q: tuple[Hooks, Interval]) -> Array:
    dtype = p[0].joint_type(p[1], q)
    shape = jnp.broadcast_shapes(*(interval.batch_shape(base) for base, interval in (p, q)))

    def cut(base: Hooks, interval: Interval) -> Cut:
        family, low, high, usable = interval.prepare(base, dtype)
        low, high, usable = with_rank((low, high, usable), len(shape))
        everywhere = filled(usable, bool, jnp.zeros(shape, bool))
        return make_cut(family.with_rank(len(shape)), low, high, everywhere)

    return divergence(cut(*p), cut(*q))
