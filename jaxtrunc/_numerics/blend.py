"""Moments of a mixture, from those of its parts along a leading axis.

A part of weight 0 may have any moments, and then leaves no trace in the value or its derivatives.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax


def _total(terms: Array) -> Array:
    # On a CPU this fuses, where a reduction would not.
    return functools.reduce(jnp.add, terms)


def normalized(log_weights: Array) -> Array:
    """Log-weights that add up to 1."""
    shifted = log_weights - lax.stop_gradient(log_weights.max(0, keepdims=True))
    return shifted - jnp.log(_total(jnp.exp(shifted)))[None]


def weighted(log_weight: Array, x: Array) -> Array:
    """x exp(log_weight). An infinite x stays so, even if the weight underflows."""
    x = jnp.where(log_weight == -jnp.inf, 0, x)
    finite = jnp.isfinite(x)
    root = jnp.exp(log_weight / 2)  # the weight alone can underflow where the product does not
    return jnp.where(finite, (jnp.where(finite, x, 0) * root) * root, lax.stop_gradient(x))


def mean(log_weights: Array, means: Array) -> Array:
    """The mean, for normalised weights."""
    return _total(weighted(log_weights, means))


def variance(log_weights: Array, means: Array, scales: Array, variances: Array) -> Array:
    """The variance, where a part's is its entry of `variances` times the square of its scale."""
    centre = mean(log_weights, means)
    apart = weighted(log_weights / 2, means - jnp.where(jnp.isfinite(centre), centre, 0)[None])
    scales = weighted(log_weights / 2, lax.stop_gradient(scales))
    variances = jnp.where(log_weights == -jnp.inf, 0, variances)
    within = jnp.where(variances == jnp.inf, jnp.inf, scales * (scales * variances))
    return jnp.where(jnp.isnan(centre), jnp.nan, _total(apart * apart + within))
