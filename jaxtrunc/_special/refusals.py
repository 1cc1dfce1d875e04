"""NaN in place of a derivative that a rule would get wrong."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._special.elementary import huge


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refusal(order: int, x: Array, where: Any = True) -> Array:
    """A term of 0, whose derivatives in x beyond this order are NaN `where` that holds."""
    return jnp.zeros(jnp.broadcast_shapes(x.shape, jnp.shape(where)), x.dtype)


@refusal.defjvp
def _refusal_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, where), step = primals, tangents[0]
    if order:
        return refusal(order, x, where), step * refusal(order - 1, x, where)
    # A factor of NaN would also spoil a step of 0, as in the derivative in another argument. So a
    # step overflows and then meets a 0: in the first term going forward, and the second in reverse.
    vast = jnp.where(where, huge(x), jnp.zeros_like(x))
    return refusal(order, x, where), step * vast * vast * 0 + step * 0 * vast * vast


@jax.custom_jvp
def reverse_refusal(x: Array, where: Array) -> Array:
    """A term of 0, whose derivative in x is NaN in reverse mode alone, `where` that holds."""
    return jnp.zeros(jnp.broadcast_shapes(x.shape, where.shape), x.dtype)


@reverse_refusal.defjvp
def _reverse_refusal_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, where = primals
    vast = jnp.where(where, huge(x), jnp.zeros_like(x))
    return reverse_refusal(x, where), tangents[0] * 0 * vast * vast
