"""`jax.random.truncated_normal`, exact at any depth."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxtrunc._core import inputs
from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._families.normal import Normal
from jaxtrunc._special.elementary import clamp, next_up


def truncated_normal(
    key: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    *,
    mode: str = "low",
    out_sharding: Any = None,
) -> Array:
    """Standard normal draws in the open interval (lower, upper).

    The arguments are those of `jax.random.truncated_normal`. The draws differ from JAX's.

    Args:
        key: One typed or raw JAX key.
        lower: The lower bound.
        upper: The upper bound.
        shape: The whole shape of the result. By default, that of the bounds.
        dtype: The float type of the result. By default, JAX's default float.
        mode: `"low"` or `"high"`. Both are exact.
        out_sharding: The result's sharding on a mesh with explicit axes.

    Examples:
        >>> x = jt.truncated_normal(jax.random.key(0), 40.0, jnp.inf, (100_000,))
        >>> print(f"{x.mean():.3f}")
        40.025
    """
    if mode not in ("low", "high"):
        raise ValueError(f"mode must be 'low' or 'high', got {mode!r}")
    dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"dtype must be a float type, got {dtype}")
    lower = inputs.checked("lower", lower, inputs.NUMBER)
    upper = inputs.checked("upper", upper, inputs.NUMBER)
    bounds = inputs.joint_shape({"lower": lower.shape, "upper": upper.shape})
    shape = bounds if shape is None else inputs.as_shape("shape", shape)
    if inputs.joint_shape({"shape": shape, "the bounds": bounds}) != shape:
        raise ValueError(f"the bounds, of shape {bounds}, must broadcast to shape {shape}")
    first, last = inputs.concrete(lower), inputs.concrete(upper)
    if first is not None and last is not None:
        inputs.require(
            "lower", first, first.astype(dtype) < last.astype(dtype), f"below upper in {dtype}"
        )
    if out_sharding is None:
        return _draw(key, lower, upper, shape, dtype)
    return _draw_sharded(key, lower, upper, shape, dtype, out_sharding)


@functools.partial(jax.jit, static_argnames=("shape", "dtype", "sharding"))
def _draw_sharded(
    key: Array, lower: Array, upper: Array, shape: tuple[int, ...], dtype: Any, sharding: Any
) -> Array:
    # The compiler carries the result's sharding back, so each device makes its own draws only.
    draw = functools.partial(_draw, shape=shape, dtype=dtype)
    return jax.sharding.auto_axes(draw, out_sharding=sharding)(key, lower, upper)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def _draw(key: Array, lower: Array, upper: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    lower, upper = jnp.broadcast_arrays(lower.astype(dtype), upper.astype(dtype))
    batch = shape[len(shape) - lower.ndim :]
    dist = Truncated(
        Normal(), above=jnp.broadcast_to(lower, batch), below=jnp.broadcast_to(upper, batch)
    )
    x = dist.sample(key, shape[: len(shape) - lower.ndim])
    if x.dtype == dtype:
        return x
    # Rounding to half precision could land on a bound.
    lower, upper = (
        jnp.broadcast_to(jax.lax.stop_gradient(bound), shape) for bound in (lower, upper)
    )
    first, last = next_up(lower), -next_up(-upper)
    return jnp.where(first <= last, clamp(x.astype(dtype), first, last), jnp.nan)
