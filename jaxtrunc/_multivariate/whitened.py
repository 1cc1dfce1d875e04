"""The density of a standard normal or t vector. A `df` of None stands for the normal."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.trees import with_rank
from jaxtrunc._multivariate.region import lengths
from jaxtrunc._special.elementary import LOG_2PI, eps
from jaxtrunc._special.stirling import remainder_any


def fall(z: Array, df: Array | None) -> Array:
    """How far the log-density lies below its peak, for whitened z along the last axis."""
    if df is None:
        return (z * z).sum(-1) / 2
    df = with_rank(df, z.ndim - 1)
    z /= jnp.sqrt(df)[..., None]
    far = jnp.abs(z).max(-1) > eps(z) ** -0.5  # where the square could overflow
    near = jnp.log1p((jnp.where(far[..., None], 0, z) ** 2).sum(-1))
    return (df + z.shape[-1]) * jnp.where(far, jnp.log(lengths(z)), near / 2)


def log_peak(size: int, df: Array | None) -> Array | float:
    """The log-density of a whitened z at 0."""
    half_size = size / 2
    if df is None:
        return -half_size * LOG_2PI
    # Stirling's form of the two gamma functions, which keeps its digits for a large df.
    half = df / 2
    gammas = (half + half_size - 0.5) * jnp.log1p(half_size / half) - half_size
    return gammas + (remainder_any(half + half_size) - remainder_any(half)) - half_size * LOG_2PI
