"""Small plain calls, as typed in a notebook, share one compiled program for all their shapes.

The batch is flattened and repeated up to a fixed size in NumPy, and absent bounds become infinite.
A result depends on its own element and its position alone, so padding does not change it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._special import counts

# The sizes that are compiled, each with LLVM's level of optimisation. Level 0 saves two fifths of
# the compile time and runs five times as long, and level 1 saves a quarter at little cost.
QUERY_SIZES = {64: 0, 1024: 1}
DRAW_SIZES = {64: 0, 8192: 1}


def is_plain(base: Hooks, others: Any) -> bool:
    """Whether a call may be padded. A user's density could cost too much to repeat."""
    if not inputs.is_eager() or not base.trusted or base.shared_fields:
        return False
    placed = any(getattr(x, "committed", False) for x in jax.tree.leaves((base, others)))
    unsharded = not placed and jax.sharding.get_abstract_mesh().empty
    return unsharded and _runs_on_a_cpu(jax.config.jax_default_device)


@functools.cache
def _runs_on_a_cpu(default_device: Any) -> bool:
    """Asks a program, as every other choice between platforms does."""
    ask = jax.jit(lambda: jax.lax.platform_dependent(cpu=lambda: True, default=lambda: False))
    return bool(jax.device_get(ask()))


def padded_size(shape: tuple[int, ...], sizes: dict[int, int]) -> int:
    """The least of the sizes that holds this shape, or 0."""
    return next((size for size in sizes if 0 < math.prod(shape) <= size), 0)


@functools.cache
def program(query: Callable[..., Any], level: int, *static: str) -> Callable[..., Any]:
    """The query, compiled at a level of optimisation."""
    # Both passes add kernels, which so few elements do not repay.
    idle = ["tree_reduction_rewriter", *["while-loop-invariant-code-motion"] * (level == 0)]
    options = {"xla_backend_optimization_level": level, "xla_disable_hlo_passes": ",".join(idle)}
    return jax.jit(query, static_argnames=static, compiler_options=options)


def padded_call(
    query: Callable[..., Any], shape: tuple[int, ...], size: int, base: Hooks, *others: Any
) -> Any:
    """`query(base, interval, *arguments)`, whose results have this shape, run at that size."""
    (interval, *arguments), dtype = others, base.joint_type(others)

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
    base = base.replace(**jax.tree.map(pad, base.parameters()))
    results = query(base, *jax.tree.map(pad, (interval, *arguments)))
    return jax.tree.map(
        lambda x: jax.device_put(np.asarray(x)[: math.prod(shape)].reshape(shape)), results
    )
