"""A mixture's log-density, which models evaluate at every step.

It is the log of one quotient of two sums. Each piece is integrated once, and no weight is formed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.fusion import stored
from jaxtrunc._core import inputs
from jaxtrunc._core.trees import select, with_rank
from jaxtrunc._mixtures.mixture import Mixture, compiled
from jaxtrunc._mixtures.pieces import Piece, Pieces, Shares
from jaxtrunc._numerics.blend import dot, relative
from jaxtrunc._queries import queries
from jaxtrunc._queries.compilation import is_elementwise
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp, moving, refusal
from jaxtrunc._special.elementary import divide, with_value
from jaxtrunc._univariate import edges
from jaxtrunc._univariate.mass import Measure, whole_log_prob


class _Term(NamedTuple):
    """A piece has the mass size * exp(log_unit), and at x the density exp(log_unit + log_shape)."""

    log_unit: Array
    size: Array
    log_shape: Array


def _term(piece: Piece, x: Array, fractional: Array) -> _Term:
    family = piece.family
    if piece.bounds is None:
        log_density = whole_log_prob(family, x, fractional, guarded=False)
        return _Term(jnp.zeros_like(log_density), jnp.ones_like(log_density), log_density)
    if piece.interval.inner is not None or not family.normalized:
        log_mass = piece.log_mass()
        return _Term(log_mass, jnp.ones_like(log_mass), piece.ask(queries.log_prob, x, fractional))
    law, (log_unit, size, shape, log_stretch) = Measure.of(piece.restriction())
    log_shape, size = shape(x), jnp.where(log_unit == -jnp.inf, 1, size)
    if log_stretch is not None:
        log_shape = jnp.where(log_shape == -jnp.inf, -jnp.inf, log_shape - log_stretch(x))
    if not family.discrete:
        size, log_shape = select(law.is_point, (1, jnp.inf), (size, log_shape))
    if not family._methods.own_mass:  # its anchor may lie beyond the floats
        log_unit = counts.or_nan(law.valid, log_unit)
    return _Term(log_unit, size, jnp.where(law.holds(x) & ~fractional, log_shape, -jnp.inf))


def _sums(units: list[Array], terms: list[_Term]) -> tuple[Array, list[Array], list[Array]]:
    """The log-density; and the pieces' factors in its denominator and its numerator."""
    _, logs, scales = relative(units, [term.log_unit for term in terms])
    shapes = [
        jnp.where(log == -jnp.inf, -jnp.inf, log + term.log_shape)
        for log, term in zip(logs, terms, strict=True)
    ]
    top, _, heights = relative(units, shapes)
    mass = dot(units, [scale * term.size for scale, term in zip(scales, terms, strict=True)])
    value = jnp.where(jnp.isinf(top), top, top + jnp.log(divide(dot(units, heights), mass)))
    return jnp.where((mass > 0) & (mass < jnp.inf), value, jnp.nan), scales, heights


@jax.custom_jvp
def _combined(units: list[Array], terms: list[_Term]) -> Array:
    return _sums(units, terms)[0]


@functools.partial(_combined.defjvp, symbolic_zeros=True)
def _combined_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Each piece moves it by its share of the density less its share of the mass."""
    (units, terms), (value, scales, heights) = primals, _sums(*primals)
    masses = [scale * term.size for scale, term in zip(scales, terms, strict=True)]
    height, mass = dot(units, heights), dot(units, masses)
    by_height, by_mass, total = divide(1.0, height), divide(1.0, mass), jnp.zeros_like(value)
    for i, unit in enumerate(units):
        # A piece that has everything must get exactly 0, as its log-mass may move very fast.
        gain = heights[i] * by_height - masses[i] * by_mass
        alone = (unit * heights[i] == height) & (unit * masses[i] == mass)
        gain = with_value(gain, jnp.where(alone, 0, gain))
        slopes = gain, unit * gain, -unit * scales[i] * by_mass, unit * heights[i] * by_height
        # Where it adds nothing, its own derivatives may be NaN.
        counts_in = (heights[i] > 0) | (masses[i] > 0)
        used = (True, counts_in, masses[i] > 0, heights[i] > 0)
        steps = (tangents[0][i], *tangents[1][i])
        for j in moving(steps):
            total += jnp.where(used[j], slopes[j] * steps[j], 0)
    return value, jnp.where(jnp.isfinite(value), total, 0)


def _with_leak(piece: Piece, unit: Array, logit: Array, term: _Term, x: Array) -> list[Any]:
    """The piece's unit and term. On its `Edge`, the next count is a further one of weight 0."""
    if (edge := piece.family._edge()) is None:
        return [(unit, term)]
    levels = [(level.low, level.high) for level in piece.interval.levels()]
    own, kept = edges.Leak.of(edge, *levels[1:]), edges.Leak.of(edge, *levels)
    # That is right to first order, and only where the interval holds the point.
    unit += refusal(1, edge.first, edge.where) + refusal(0, edge.first, edge.where & ~piece.touched)
    log_shape = jnp.where(x == edge.point + edge.direction, 0, jnp.full_like(term.size, -jnp.inf))
    log_unit = jnp.where(edge.where, logit, -jnp.inf)
    return [
        (unit * (1 - own.first), select(edge.where, lax.stop_gradient(term), term)),
        (unit * kept.first, _Term(log_unit, jnp.ones_like(term.size), log_shape)),
    ]


@functools.partial(elementwise_jvp, store=stored)
def _by_terms(pieces: Pieces, x: Array, fractional: Array) -> Array:
    has_mass, parts = pieces.has_mass(), []
    for piece, unit, logit in zip(pieces.each, pieces.units, pieces.logits, strict=True):
        term = _term(piece, x, fractional)
        # If only points are left, their density is infinite whatever their weight.
        log_unit = jnp.where(piece.touched & ~has_mass, 0, jnp.full_like(term.log_unit, -jnp.inf))
        term = term._replace(log_unit=jnp.where(piece.solid, term.log_unit, log_unit))
        (unit, term), *leak = _with_leak(piece, unit, logit, term, x)
        parts += [(unit, term._replace(log_unit=term.log_unit + logit)), *leak]
    units, terms = map(list, zip(*parts, strict=True))
    known = pieces.valid & ~counts.is_nan(x) & ~pieces.are_blurred([x.log_unit for x in terms])
    return counts.or_nan(known, _combined(units, terms))


@compiled()
def log_prob(mixture: Mixture, x: Array, fractional: Array | None) -> Array:
    dtype = mixture._joint_type(None if mixture.discrete else x)
    pieces = Pieces.of(mixture, dtype, x.ndim, "density")
    point = with_rank(inputs.cast_point(x, fractional, mixture.discrete, dtype), pieces.valid.ndim)
    if pieces.are_apart and all(is_elementwise(x.family, of_mass=True) for x in pieces.each):
        return _by_terms(pieces, *point)[0]
    logs = [piece.log_prob(*point) for piece in pieces.each]
    return pieces.underived(Shares.among(pieces, weigh_points=False).log_mean(logs))[0]
