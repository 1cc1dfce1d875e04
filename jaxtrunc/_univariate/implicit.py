"""Derivatives of the offset at which a cdf has a given value (Figurnov, Mohamed and Mnih 2018)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.cut import Cut
from jaxtrunc._special.elementwise import sparse_jvp
from jaxtrunc._univariate.integrals import piece_mass, total_mass


@jax.custom_jvp
def implicit_offset(t: Array, cut: Cut, log_lower: Array, log_upper: Array) -> Array:
    """t, moving so that the log-probabilities below and above it stay as given."""
    return t


@functools.partial(implicit_offset.defjvp, symbolic_zeros=True)
def _implicit_offset_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    t = implicit_offset(*primals)

    def outer_tail(cut: Cut, log_lower: Array, log_upper: Array) -> tuple[Array, Array]:
        """The tail beyond t is `mass` times exp(`log_scale`) times its prescribed probability."""
        length = jnp.where(cut.valid, cut.length(direction) - direction * t, 0)
        log_share = cut.family.log_ratio(cut.anchor)(t) - total_mass(cut)[1]
        log_scale = log_share - jnp.where(direction > 0, log_upper, log_lower)
        return piece_mass(cut.family, cut.anchor, direction, length, t), log_scale

    direction = jnp.where((t > 0) | ((t == 0) & (primals[1].right > 0)), 1, -jnp.ones_like(t))
    (mass, _), (d_mass, d_log_scale) = sparse_jvp(outer_tail, primals[1:], tangents[1:])
    return t, direction * (d_mass + mass * d_log_scale)
