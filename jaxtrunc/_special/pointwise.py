"""Derivatives of element-by-element functions, as one partial derivative for each input."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Function = TypeVar("Function", bound=Callable[..., Any])


def moving(tangents: Sequence[Any]) -> list[int]:
    """The places of the tangents that may be other than zero."""
    return [
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    ]


def with_leaf(leaves: Sequence[Any], index: int, leaf: Any) -> list[Any]:
    """`leaves` with one of them replaced."""
    return [*leaves[:index], leaf, *leaves[index + 1 :]]


def chain(value: Any, partials: Sequence[Any], tangents: Sequence[Array]) -> Any:
    """The tangent of `value`, from its partial derivatives and the inputs' tangents."""

    def total(like: Array, *slopes: Array) -> Array:
        if not slopes:
            return jnp.zeros_like(like)
        ranked = (
            jnp.expand_dims(x.astype(like.dtype), range(like.ndim - x.ndim)) for x in tangents
        )
        return functools.reduce(jnp.add, map(jnp.multiply, slopes, ranked))

    return jax.tree.map(total, value, *partials)


def pointwise(function: Function) -> Function:
    """Differentiates an element-by-element function of pytrees in forward mode, to any order.

    Reverse mode then stores one array for each input. And a branch of a `where` that is not taken
    may be NaN or infinite without harm, so the function needs no guards against that.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return _apply(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), *leaves)

    return call  # type: ignore[return-value]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _apply(function: Callable[..., Any], *leaves: Array) -> Any:
    return function(*leaves)


@functools.partial(_apply.defjvp, symbolic_zeros=True)
def _apply_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    places = moving(tangents)

    def with_partials(*leaves: Array) -> tuple[Any, list[Any]]:
        def of_moving(*values: Array) -> Any:
            changed = dict(zip(places, values, strict=True))
            return function(*(changed.get(i, leaf) for i, leaf in enumerate(leaves)))

        value, linear = jax.linearize(of_moving, *(leaves[i] for i in places))
        units = [jnp.ones_like(leaves[i]) for i in places]

        def along(i: int) -> Any:
            # Not `linear` of zeros and a one: 0 times an infinite slope would be NaN.
            return jax.jvp(lambda x: linear(*with_leaf(units, i, x)), (units[i],), (units[i],))[1]

        return value, [along(i) for i in range(len(places))]

    value, partials = _apply(with_partials, *primals)
    return value, chain(value, partials, [tangents[i] for i in places])
