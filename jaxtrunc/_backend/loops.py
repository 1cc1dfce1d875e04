"""Short loops of known length, and branches that survive `vmap`.

A CPU compiles one step and repeats it. An accelerator would launch a kernel for each step, and
store the state between them. There the steps are written out, and fuse into one kernel.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Step = Callable[[Any, Any], tuple[Any, Any]]

# The most equations that are written out. Compiling a kernel takes longer than in proportion.
_MOST_EQUATIONS = 12000


def equations(jaxpr: Any) -> int:
    """How many there are, with those of a call counted at each place that makes it."""
    total = 0
    for equation in jaxpr.eqns:
        values = (x for v in equation.params.values() for x in (v if isinstance(v, tuple) else [v]))
        total += sum(equations(x) for x in values if hasattr(x, "eqns")) or 1
    return total


def unrolled(step: Step, state: Any, rows: Any) -> tuple[Any, Any]:
    """`lax.scan`, in as few equal parts as are quick to compile."""
    length = len(jax.tree.leaves(rows)[0])
    size = equations(jax.make_jaxpr(lambda: lax.scan(step, state, rows))())
    fits = [n for n in range(1, length + 1) if length % n == 0 and n * size <= _MOST_EQUATIONS]
    return lax.scan(step, state, rows, unroll=max(fits, default=1))


def first_sums(like: Array, count: int) -> tuple[Array, ...]:
    """Zeros like an array that is not negative. An accelerator launches a copy for each known 0."""
    return lax.platform_dependent(
        cpu=lambda: (jnp.zeros_like(like),) * count,
        default=lambda: tuple(jnp.minimum(like + i, 0) for i in range(count)),
    )


def short_scan(step: Step, state: Any, rows: Any) -> tuple[Any, Any]:
    """`lax.scan` on a CPU, and `unrolled` elsewhere. They share one trace of the step."""
    return lax.platform_dependent(
        cpu=lambda: lax.scan(step, state, rows), default=lambda: unrolled(step, state, rows)
    )


@jax.custom_batching.custom_vmap
def any_anywhere(flags: Array) -> Array:
    """Whether any is true, across `vmap` too. A `cond` on it still runs one branch alone."""
    return flags.any()


any_anywhere.def_vmap(lambda _, __, flags: (any_anywhere(flags), False))
