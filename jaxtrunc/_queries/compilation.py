"""How a query of a family is compiled and differentiated.

Small calls outside `jit`, as typed in a notebook, share one program for all their shapes. The batch
is flattened and repeated up to a fixed size in NumPy, and absent bounds become infinite. A result
depends on its own element and its position alone, so that padding does not change it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._backend.context import is_eager, is_traced, runs_on_a_cpu
from jaxtrunc._backend.fusion import quickly_compiled, stored, stored_together
from jaxtrunc._core.contract import Hooks
from jaxtrunc._queries.layout import Cost, laid_out
from jaxtrunc._queries.mapping import joined, mappable
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import Function, elementwise_jvp

# The sizes that are compiled, each with LLVM's level of optimisation. Level 0 saves two fifths of
# the compile time and runs five times as long, and level 1 saves a quarter at little cost.
QUERY_SIZES = {64: 0, 1024: 1}
DRAW_SIZES = {64: 0, 8192: 1}


def is_plain(base: Hooks, others: Any) -> bool:
    """Whether a call may be padded. A user's density could cost too much to repeat."""
    if not is_eager() or not base._verified or base._shared_fields:
        return False
    placed = any(getattr(x, "committed", False) for x in jax.tree.leaves((base, others)))
    unsharded = not placed and jax.sharding.get_abstract_mesh().empty
    return unsharded and runs_on_a_cpu(jax.config.jax_default_device)


def padded_size(shape: tuple[int, ...], sizes: dict[int, int]) -> int:
    """The least of the sizes that holds this shape, or 0."""
    return next((size for size in sizes if 0 < math.prod(shape) <= size), 0)


def padded_call(
    query: Callable[..., Any], shape: tuple[int, ...], size: int, base: Hooks, *others: Any
) -> Any:
    """`query(base, interval, *arguments)`, whose results have this shape, run at that size."""
    (interval, *arguments), dtype = others, base._joint_type(others)

    def pad(x: Any) -> np.ndarray:
        if base.discrete and getattr(x, "dtype", dtype).kind == "i":
            x = counts.recast(np.asarray(x))
        weak = getattr(x, "weak_type", isinstance(x, float)) and np.asarray(x).dtype.kind == "f"
        with np.errstate(over="ignore"):
            flat = np.broadcast_to(np.asarray(x, dtype if weak else None), shape).ravel()
        return np.concatenate([flat, np.full(size - flat.size, flat[0])])

    if interval is not None:
        top = counts.count_type().type(counts.infinity()) if base.discrete else dtype.type(np.inf)
        low = -top if interval.low is None else interval.low
        high = top if interval.high is None else interval.high
        interval = dataclasses.replace(interval, low=low, high=high)
    base = base._replace(**jax.tree.map(pad, base._parameters()))
    results = query(base, *jax.tree.map(pad, (interval, *arguments)))
    return jax.tree.map(
        lambda x: jax.device_put(np.asarray(x)[: math.prod(shape)].reshape(shape)), results
    )


def is_elementwise(base: Hooks, of_mass: bool) -> bool:
    """Whether derivatives may be by `elementwise_jvp`: not where a user's density is integrated."""
    return base._verified or (of_mass and base._methods.own_mass and not base._shared_fields)


def cost_of(quantity: str, searches: bool = False) -> Callable[[Hooks], Cost]:
    """What a quantity costs for each family. It `searches` if each point has a loop of its own."""

    def cost(base: Hooks) -> Cost:
        methods = base._methods
        loops = searches and quantity not in methods.closed
        return Cost(loops, quantity in methods.tabled, methods.least_for_a_table)

    return cost


def in_layout(cost: Callable[..., Cost], law: int = 2) -> Callable[[Function], Function]:
    """Compiles a query that works element by element. The arguments are those of `laid_out`."""
    return lambda query: mappable(laid_out(query, cost, law))


def for_derivatives(cost: Callable[..., Cost], law: int = 2) -> Callable[[Any], Any]:
    """The same as a `layout` for `elementwise_jvp`."""
    return lambda query: joined(jax.jit(laid_out(query, cost, law)))


def compiled(
    quantity: str, traced: Callable[..., Any] | None = None, searches: bool = False
) -> Callable[[Function], Function]:
    """Compiles a query that works element by element, and has no loop if this quantity is closed.

    It takes a family, an interval and arrays. A small call outside `jit` is padded, if it loops.
    `traced` replaces the query where an argument is traced, if the family `is_elementwise`.
    """

    def wrap(query: Function) -> Function:
        in_general = in_layout(cost_of(quantity, searches))(query)

        @functools.wraps(query)
        def call(base: Hooks, *others: Any) -> Any:
            if traced and is_traced((base, others)) and is_elementwise(base, quantity == "mass"):
                return traced(base, *others)
            if quantity in base._methods.closed or not is_plain(base, others):
                return in_general(base, *others)
            leaves = jax.tree.leaves(others)
            shape = np.broadcast_shapes(base.batch_shape, *map(np.shape, leaves))
            size = padded_size(shape, QUERY_SIZES)
            # A count that is given as a float has a precision of its own.
            floats = any(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in leaves)
            if not size or (base.discrete and quantity == "mass" and floats):
                return in_general(base, *others)
            program = quickly_compiled(query, QUERY_SIZES[size])
            return padded_call(program, shape, size, base, *others)

        return call  # type: ignore[return-value]

    return wrap


def differentiable(
    quantity: str, is_shared: Callable[..., bool] = lambda *_: False, searches: bool = False
) -> Callable[[Function], Function]:
    """`compiled`, with derivatives by `elementwise_jvp` where it may have them.

    `is_shared` takes the query's arguments, and says whether many elements share each integral.
    """
    layout = for_derivatives(cost_of(quantity, searches))

    def wrap(query: Function) -> Function:
        def traced(base: Hooks, *others: Any) -> Any:
            # After an integral for each element, one kernel has too many inputs to vectorise.
            fused = quantity in base._methods.closed or is_shared(base, *others)
            store = stored_together if fused else stored
            return elementwise_jvp(query, quantity != "mass", store, layout)(base, *others)

        return compiled(quantity, traced, searches)(query)

    return wrap
