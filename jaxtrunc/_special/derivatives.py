"""Derivatives of element-by-element functions, and NaN in place of one that would be wrong."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Function = TypeVar("Function", bound=Callable[..., Any])


def with_slope(function: Callable[[Array], Any]) -> Callable[[Array], tuple[Any, Any]]:
    """An element-by-element function that returns its derivative too."""
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))


def moving(tangents: Sequence[Any]) -> list[int]:
    """The places of the tangents that may be other than zero."""
    return [
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0
    ]


def with_leaves(leaves: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    """`leaves` with other values at some places."""
    changed = dict(zip(places, values, strict=True))
    return [changed.get(i, leaf) for i, leaf in enumerate(leaves)]


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` within a derivative rule, where tangents may be symbolic zeros."""
    (leaves, structure), slopes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    places = moving(slopes)

    def of_moving(*values: Array) -> Any:
        return function(*jax.tree.unflatten(structure, with_leaves(leaves, places, values)))

    return jax.jvp(of_moving, [leaves[i] for i in places], [slopes[i] for i in places])


def unit_step(x: Array, careful: bool = True) -> Array:
    """The step per which a partial derivative is kept: 1, unless `careful` and x is extreme."""
    if not careful:
        return jnp.ones_like(x)
    info, size = jnp.finfo(x.dtype), jnp.abs(x)
    # A location may be tiny too. Its second derivative is kept per `small`², which must not vanish.
    small, large = 2.0 ** (info.minexp // 3), 2.0 ** (info.maxexp // 6)
    step = jnp.where(size > large**1.5, large, jnp.ones_like(x))
    return jnp.where((size < small) & (x != 0), small, step)


@functools.partial(jax.jit, static_argnames="careful", inline=True)
def chain(
    value: Any, partials: Sequence[Any], moves: Sequence[tuple[Array, Array]], careful: bool = True
) -> Any:
    """The tangent of `value`, from its partial derivatives and each input with its tangent."""

    def term(slope: Array, move: tuple[Array, Array]) -> Array:
        step = move[1] * (1 / unit_step(move[0])) if careful else move[1]
        step = jnp.expand_dims(step.astype(slope.dtype), range(slope.ndim - step.ndim))
        if not careful:
            return slope * step
        # An overflowed slope becomes two vast factors, so that a step of 0 still gives 0.
        held, vast = jnp.isfinite(slope), float(jnp.finfo(slope.dtype).max)
        factor = jnp.where(held, slope, jnp.where(slope < 0, -vast, jnp.full_like(slope, vast)))
        return (step * factor) * jnp.where(held, jnp.ones_like(slope), vast)

    def total(like: Array, *slopes: Array) -> Array:
        return (
            functools.reduce(jnp.add, map(term, slopes, moves)) if slopes else jnp.zeros_like(like)
        )

    return jax.tree.map(total, value, *partials)


def elementwise_jvp(
    function: Function,
    careful: bool = False,
    store: Callable[[Any], Any] | None = None,
    layout: Callable[[Any], Any] | None = None,
) -> Function:
    """Differentiates an element-by-element function of pytrees in forward mode, to any order.

    Reverse mode then stores one array for each input. And a branch of a `where` that is not taken
    may be NaN or infinite without harm, so the function needs no guards against that. `careful`
    is for partial derivatives that may leave the float range, as higher ones do. `store` is given
    the value with its partial derivatives, and returns them. `layout` wraps the function that finds
    both, which is never differentiated.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        return _apply(_Derivative(function, structure, careful, store, layout), *leaves)

    return call  # type: ignore[return-value]


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """A function of leaves, with its partial derivatives in each order's `places`.

    Equal ones share their trace. And only the highest order that a program needs is traced.
    """

    function: Callable[..., Any]
    structure: Any
    careful: bool
    store: Callable[[Any], Any] | None
    layout: Callable[[Any], Any] | None
    places: tuple[tuple[int, ...], ...] = ()

    @property
    def next_is_careful(self) -> bool:
        return self.careful or bool(self.places)

    def __call__(self, *leaves: Array) -> Any:
        if not self.places:
            return self.function(*jax.tree.unflatten(self.structure, leaves))
        lower, places = dataclasses.replace(self, places=self.places[:-1]), self.places[-1]

        value, linear = jax.linearize(
            lambda *values: lower(*with_leaves(leaves, places, values)),
            *(leaves[i] for i in places),
        )
        units = [unit_step(leaves[i], lower.next_is_careful) for i in places]

        def along(i: int) -> Any:
            # Not `linear` of zeros and a one: 0 times an infinite slope would be NaN.
            unit = (units[i],)
            return jax.jvp(lambda x: linear(*with_leaves(units, [i], [x])), unit, unit)[1]

        return value, [along(i) for i in range(len(places))]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def _apply(derivative: _Derivative, *leaves: Array) -> Any:
    def find(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        results = dataclasses.replace(derivative, structure=structure)(*leaves)
        return derivative.store(results) if derivative.store and derivative.places else results

    run = find if derivative.layout is None else derivative.layout(find)
    return run(*jax.tree.unflatten(derivative.structure, leaves))


@functools.partial(_apply.defjvp, symbolic_zeros=True)
def _apply_jvp(derivative: _Derivative, primals: Any, tangents: Any) -> tuple[Any, Any]:
    places = tuple(moving(tangents))
    higher = dataclasses.replace(derivative, places=(*derivative.places, places))
    value, partials = _apply(higher, *primals)
    moves = [(primals[i], tangents[i]) for i in places]
    return value, chain(value, partials, moves, derivative.next_is_careful)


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
    vast = jnp.where(where, float(jnp.finfo(x.dtype).max), jnp.zeros_like(x))
    return refusal(order, x, where), step * vast * vast * 0 + step * 0 * vast * vast


@jax.custom_jvp
def reverse_refusal(x: Array, where: Array) -> Array:
    """A term of 0, whose derivative in x is NaN in reverse mode alone, `where` that holds."""
    return jnp.zeros(jnp.broadcast_shapes(x.shape, where.shape), x.dtype)


@reverse_refusal.defjvp
def _reverse_refusal_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, where = primals
    vast = jnp.where(where, float(jnp.finfo(x.dtype).max), jnp.zeros_like(x))
    return reverse_refusal(x, where), tangents[0] * 0 * vast * vast
