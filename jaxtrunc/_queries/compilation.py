"""How a query of a family is compiled and differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.fusion import in_one_kernel, stored
from jaxtrunc._queries import padding
from jaxtrunc._special.elementwise import Function, elementwise_jvp
from jaxtrunc._univariate.dispatch import has_own_mass, is_closed


def is_elementwise(base: Hooks, of_mass: bool) -> bool:
    """Whether derivatives may be by `elementwise_jvp`: not where a user's density is integrated."""
    return base.trusted or (of_mass and has_own_mass(base) and not base.shared_fields)


def compiled(
    quantity: str, traced: Callable[..., Any] | None = None
) -> Callable[[Function], Function]:
    """Compiles a query that rests on this field of `Methods`, and works element by element.

    It takes a family, an interval and arrays. A small plain call is padded, if it has a loop.
    `traced` replaces the query where an argument is traced.
    """

    def wrap(query: Function) -> Function:
        in_general = jax.jit(query)

        @functools.wraps(query)
        def call(base: Hooks, *others: Any) -> Any:
            if traced is not None and inputs.is_traced((base, others)):
                return traced(base, *others)
            if is_closed(base, quantity) or not padding.is_plain(base, others):
                return in_general(base, *others)
            leaves = jax.tree.leaves(others)
            shape = np.broadcast_shapes(base.batch_shape, *map(np.shape, leaves))
            size = padding.padded_size(shape, padding.QUERY_SIZES)
            # A count that is given as a float has a precision of its own.
            floats = any(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in leaves)
            if not size or (base.discrete and quantity == "mass" and floats):
                return in_general(base, *others)
            program = padding.program(query, padding.QUERY_SIZES[size])
            return padding.padded_call(program, shape, size, base, *others)

        return call  # type: ignore[return-value]

    return wrap


def differentiable(
    quantity: str, is_shared: Callable[..., bool] = lambda *_: False
) -> Callable[[Function], Function]:
    """`compiled`, with derivatives by `elementwise_jvp` where it may have them.

    `is_shared` takes the query's arguments, and says whether many elements share each integral.
    """

    def wrap(query: Function) -> Function:
        in_general = jax.jit(query)

        def traced(base: Hooks, *others: Any) -> Any:
            if not is_elementwise(base, of_mass := quantity == "mass"):
                return in_general(base, *others)
            # After an integral for each element, one kernel has too many inputs to vectorise.
            fused = is_closed(base, quantity) or is_shared(base, *others)
            store = in_one_kernel if fused else stored
            return elementwise_jvp(query, not of_mass, store)(base, *others)

        return compiled(quantity, traced)(query)

    return wrap
