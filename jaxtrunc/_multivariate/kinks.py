"""Derivative rules for weights with kinks, whose second derivatives must come from elsewhere."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._multivariate.region import full_precision
from jaxtrunc._special.elementwise import moving, sparse_jvp, with_leaves


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_derivatives(
    first: Callable[..., Array], second: Callable[..., Array], value: Array, *given: Any
) -> Array:
    """A number, with the gradient of `first(*given)` and the Hessian of `second(*given)`."""
    return value


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
@full_precision
def _with_derivatives_jvp(
    first: Any, second: Any, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    (leaves, structure), steps = jax.tree.flatten(primals[1:]), jax.tree.leaves(tangents[1:])
    places = moving(steps)

    @full_precision
    def gradient(function: Callable[..., Array], leaves: list[Array]) -> tuple[Array, list[Array]]:
        return jax.value_and_grad(
            lambda values: function(
                *jax.tree.unflatten(structure, with_leaves(leaves, places, values))
            )
        )([leaves[i] for i in places])

    found = jax.custom_jvp(functools.partial(gradient, first))
    found.defjvp(
        lambda x, dx: (found(*x), sparse_jvp(functools.partial(gradient, second), x, dx)[1]),
        symbolic_zeros=True,
    )
    value, slopes = found(leaves)
    terms = ((slope * steps[i]).sum() for slope, i in zip(slopes, places, strict=True))
    return value, sum(terms, jnp.zeros_like(value))


@jax.custom_jvp
def kinked(where: Array, x: Array) -> Array:
    """x, with NaN for its second derivatives `where` it has kinks that move."""
    return x


@jax.custom_jvp
def _one(where: Array, x: Array) -> Array:
    return jnp.ones_like(x)


kinked.defjvps(None, lambda step, _, where, x: step * _one(where, x))
_one.defjvps(None, lambda step, _, where, x: step * jnp.where(where, jnp.nan, jnp.zeros_like(x)))
