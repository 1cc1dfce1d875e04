"""Teaches NumPyro's `kl_divergence` our truncated laws and mixtures."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import jaxtrunc as jt
from jaxtrunc.numpyro._bases import FAMILIES
from jaxtrunc.numpyro._truncated import Truncated, plain


def _divergence(p: Any, q: Any) -> Array:
    try:
        first, second = plain(p), plain(q)
    except TypeError as error:
        # With this error, NumPyro's mean-field ELBO falls back on draws.
        raise NotImplementedError(f"kl_divergence cannot take these laws: {error}") from error
    value = jt.kl_divergence(first, second)
    shape = jnp.broadcast_shapes(p.batch_shape, q.batch_shape)
    # NumPyro's wrappers may have put axes of size 1 in front of every leaf.
    value = value.reshape(value.shape[max(value.ndim - len(shape), 0) :])
    return jnp.broadcast_to(value, shape)


def install() -> None:
    """Registers every pair of one of ours with one that has a family of ours, or is a mixture."""
    others = (*FAMILIES, dist.MixtureGeneral, dist.MixtureSameFamily)
    dist.kl_divergence.add((Truncated, (Truncated, *others)), _divergence)
    dist.kl_divergence.add((others, Truncated), _divergence)
