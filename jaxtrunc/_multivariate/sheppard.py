"""Ordinary boxes of two normals, by the integral over their correlation (Sheppard 1900, Genz 2004).

It needs no saddle point and no panels. A box that is far out or narrow, or has a strong
correlation, is left to the general method, a few at a time.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.context import is_traced, known_size, on_a_mesh
from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._core.batches import split_shape
from jaxtrunc._multivariate import density, queries
from jaxtrunc._multivariate.density import Expansion
from jaxtrunc._multivariate.queries import SetUp
from jaxtrunc._multivariate.region import Box, Region, compiled
from jaxtrunc._multivariate.slab import Slab
from jaxtrunc._numerics.chunks import where_hard
from jaxtrunc._special.counts import or_nan
from jaxtrunc._special.elementary import LOG_2PI, bits, with_value
from jaxtrunc._special.mills import ENDLESS
from jaxtrunc._special.polynomials import gauss_legendre

# The rule is right to rounding up to this correlation, and down to this mass.
_NODES, _STRONGEST, _LEAST_MASS = {32: 12, 64: 24}, 0.95, 1e-7
# The terms may be this many times their sum.
_MOST_CANCELLED = {32: 16, 64: 256}
# Fewer concrete boxes use the proposals that they keep for all their methods.
_MANY, _HARD_CHUNK = 32, 8


def suits(region: Region) -> bool:
    """Whether these are boxes of two normals, which are traced or many."""
    size = known_size(region.batch_shape) or 0
    pairs = region.df is None and region.matrix is None and region.loc.shape[-1] == 2
    return pairs and size > 0 and (is_traced(region) or size >= _MANY) and not on_a_mesh(region)


def _between(centre: Array, low: Array, high: Array) -> Array:
    slab = Slab(*jnp.broadcast_arrays(centre, low, high))
    return jnp.exp(slab.log_size() - (slab.top - slab.centre) ** 2 / 2 - LOG_2PI / 2)


def _at_corners(z: Array, rho: Array, square: Array) -> list[Array]:
    """2π √`square` times the density there: the sums for like and for unlike bounds."""

    def at(i: int, j: int) -> Array:
        u, v = z[i, 0], z[j, 1]
        return jnp.exp(-(u * u + (v - rho * u) ** 2 / square) / 2)

    return [at(0, 0) + at(1, 1), at(0, 1) + at(1, 0)]


@jax.custom_jvp
def _mass(z: Array, rho: Array) -> tuple[Array, Array]:
    """The mass, and the sum of its terms' sizes. z runs over ends, coordinates and boxes."""
    nodes, weights = (jnp.asarray(x[:, None], z.dtype) for x in gauss_legendre(_NODES[bits(z)]))
    # In t = tan(θ / 2), where the correlation is sin θ.
    last = (rho / (1 + jnp.sqrt(1 - rho * rho)))[None]
    t = nodes * last
    inverse = 1 / (1 + t * t)
    corners = _at_corners(z[:, :, None], 2 * t * inverse, ((1 - t * t) * inverse) ** 2)
    terms = stored_with_derivatives([weights * last * inverse / math.pi * x for x in corners])
    like, unlike = (x.sum(0) for x in terms)
    first, second = stored_with_derivatives(_between(jnp.zeros((), z.dtype), z[0], z[1]))
    return first * second + (like - unlike), first * second + jnp.abs(like + unlike)


@_mass.defjvp
def _mass_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Any, Any]:
    """The slope in a bound is the density along it. That in rho is the density at the corners."""
    (z, rho), results = primals, _mass(*primals)
    root = jnp.sqrt(square := 1 - rho * rho)
    other = z[:, None, ::-1] / root[None, None, None]
    along = _between((rho / root)[None, None] * z, *other) * jnp.exp(-(z * z + LOG_2PI) / 2)
    like, unlike = _at_corners(z, rho, square)
    along, turn = stored_with_derivatives((along, (like - unlike) / (2 * math.pi * root)))
    moved = along * tangents[0]
    slope = (moved[1, 0] - moved[0, 0]) + (moved[1, 1] - moved[0, 1]) + turn * tangents[1]
    return results, (slope, jnp.zeros_like(slope))


def _log_mass(box: Box) -> tuple[Array, Array]:
    """That of a flat batch, and where it cannot be trusted."""
    sigma, ends = box.sigma.T[None], jnp.stack(jnp.broadcast_arrays(box.low.T, box.high.T))
    gap = ends - box.loc.T[None]
    near = jnp.abs(gap) < ENDLESS * sigma
    z = jnp.where(near, jnp.where(near, gap, 0) / sigma, jnp.sign(gap) * ENDLESS)
    rho = box.root[:, 1, 0] / sigma[0, 1]
    mild = jnp.abs(rho) <= _STRONGEST
    mass, terms = _mass(*stored_with_derivatives((z, jnp.where(mild, rho, 0))))
    fixed, terms = lax.stop_gradient((mass, terms))
    # Between close bounds, rounding them to z loses what their own difference has.
    wide = ((z[1] - z[0]) * _MOST_CANCELLED[bits(z)] > jnp.abs(z).min(0)).all(0)
    easy = mild & wide & (fixed > _LEAST_MASS) & (fixed * _MOST_CANCELLED[bits(z)] > terms)
    value = jnp.log(jnp.where(easy, mass, 1))
    value = with_value(value, jnp.where(jnp.isinf(ends).all((0, 1)) | (value > 0), 0, value))
    return or_nan(box.valid, value), box.valid & ~easy


def _by_difficulty(
    region: Region, easy: Callable[[Box, Array], Any], general: Callable[[SetUp], Any]
) -> Any:
    """`easy(boxes, their log-mass)`, with the `general` result in the other boxes."""
    shape, total = region.batch_shape, math.prod(region.batch_shape)

    def flat(x: Array, trailing: int) -> Array:
        own, event = split_shape(x, trailing)
        return (x if math.prod(own) == 1 else jnp.broadcast_to(x, shape + event)).reshape(
            -1, *event
        )

    def each(x: Array) -> Array:
        return jnp.broadcast_to(x, (total, *x.shape[1:]))

    region = region._rebatched(flat)
    value, hard = _log_mass(box := region.boxes())
    results, rows = jax.tree.map(each, (easy(box, value), (region,)))
    results = where_hard(hard, lambda some: general(SetUp(some, False)), rows, results, _HARD_CHUNK)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


@compiled()
def log_mass(region: Region) -> Array:
    return _by_difficulty(
        region, lambda _, value: value, lambda law: queries.log_mass(law, None, None, False)
    )


@compiled()
def expansion(region: Region) -> Expansion:
    def about_the_mean(box: Box, value: Array) -> Expansion:
        log_scale, zero = jnp.log(box.root[:, 0, 0]) + jnp.log(box.root[:, 1, 1]), 0 * box.loc
        return Expansion(-LOG_2PI - log_scale - value, zero, zero, box.loc)

    return _by_difficulty(region, about_the_mean, lambda law: density.expansion(law, None))
