"""The slopes of a box's mass in strong correlations, in two or three dimensions.

The integrand then has a wall that few points meet, so their slope is noise. By the identity of
Plackett (1954), and of Genz (2004) for the t, the slope in a correlation is a sum over the corners
of its two coordinates: their density there, times the mass that the third has given them.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.interval import Interval
from jaxtrunc._families.normal import Normal
from jaxtrunc._families.student_t import StudentT
from jaxtrunc._multivariate.region import Box, diagonal, lengths
from jaxtrunc._queries import queries
from jaxtrunc._special.derivatives import sparse_jvp
from jaxtrunc._special.elementary import LOG_2PI, eps, huge


def _family(df: Array | None, loc: Array, scale: Array) -> Normal | StudentT:
    if df is None:
        return Normal._unchecked(loc.dtype, loc=loc, scale=scale)
    return StudentT._unchecked(loc.dtype, df=df, loc=loc, scale=scale)


def log_mass_between(df: Array | None, loc: Array, scale: Array, low: Array, high: Array) -> Array:
    """The log of its probability between two bounds."""
    return queries.log_mass(_family(df, loc, scale), Interval(low, high, (False, False)))


def outside(box: Box) -> Array:
    """The probability that each constraint alone is broken."""
    family, bounds = _family(box.df, box.constrained(box.loc), box.sigma), (box.low, box.high)
    below, above = queries.log_tails(family, None, jnp.stack(bounds), None)
    rows = jnp.ones_like(box.low, bool) if box.matrix is None else box.matrix.any(1)
    return jnp.where(rows, jnp.exp(below[0]) + jnp.exp(above[1]), 0)


# The correlations are strong if their matrix has a smaller determinant.
_STRONG = 0.05


def suits(box: Box) -> bool:
    """Whether it is such a box. A normal pair has a formula of its own."""
    return box.matrix is None and len(box.loc) in ((3,) if box.df is None else (2, 3))


def _is_used(box: Box) -> Array:
    box = lax.stop_gradient(box)
    strong = jnp.prod(diagonal(box.root) / box.sigma) ** 2 < _STRONG
    # Across a narrow side the corners would cancel, and no wall fits.
    return strong & (box.width / box.sigma > eps(box.root) ** 0.25).all()


def with_fixed_correlations(box: Box) -> Box:
    """The box, less those derivatives that `term` has."""
    return box._replace(root=_rescaled_only(box.root, _is_used(box)))


@jax.custom_jvp
def _rescaled_only(root: Array, used: Array) -> Array:
    return root


@_rescaled_only.defjvp
def _rescaled_only_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (root, used), step = primals, tangents[0]
    units = root / lengths(root)[:, None]
    return root, jnp.where(used, units * (units * step).sum(1, keepdims=True), step)


@jax.custom_jvp
def term(box: Box, log_mass: Array) -> Array:
    """0, with the slopes of `log_mass` in strong correlations."""
    return jnp.zeros_like(log_mass)


@functools.partial(term.defjvp, symbolic_zeros=True)
def _term_jvp(primals: tuple[Box, Array], tangents: Any) -> tuple[Array, Array]:
    (box, log_mass), used = primals, _is_used(primals[0])
    first, second = np.array(list(itertools.combinations(range(len(box.loc)), 2))).T

    def correlations(box: Box) -> tuple[Array, Array]:
        units = box.root / box.sigma[:, None]
        return (units[first] * units[second]).sum(1), units

    (rho, units), (steps, _) = sparse_jvp(correlations, (box,), tangents[:1])
    # Arrays run over the first coordinate's two bounds, the second's, and the pairs.
    bounds = jnp.stack([box.low, box.high]) - box.loc[None]
    finite = (jnp.abs(bounds) < huge(bounds) ** 0.25 * box.sigma[None]) & used
    z = jnp.where(finite, bounds, 0) / box.sigma[None]
    across = units[second] - rho[:, None] * units[first]
    gap = lengths(across)[None, None]
    u = z[:, None, first]
    w = (z[None, :, second] - rho[None, None] * u) / gap
    square = u * u + w * w
    fall = square / 2 if box.df is None else box.df / 2 * jnp.log1p(square / box.df)
    log = -fall - LOG_2PI - jnp.log(gap) - log_mass
    if len(box.loc) == 3:
        third, across = 3 - first - second, across / gap[0, 0, :, None]
        by_u, by_w = ((box.root[third] * x).sum(1, keepdims=True) for x in (units[first], across))
        spread = lengths(box.root[third] - by_u * units[first] - by_w * across)[None, None]
        spread *= 1 if box.df is None else jnp.sqrt(1 + square / box.df)
        centre = by_u.T[None] * u + by_w.T[None] * w
        log += log_mass_between(box.df, centre, spread, *bounds[:, None, None, third])
    corners = finite[:, None, first] & finite[None, :, second]
    terms = jnp.where(corners, jnp.exp(jnp.where(corners, log, 0)), 0)
    slopes = (terms[0, 0] - terms[0, 1]) + (terms[1, 1] - terms[1, 0])
    return jnp.zeros_like(log_mass), (slopes * steps).sum()
