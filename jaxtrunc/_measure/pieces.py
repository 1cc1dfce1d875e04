"""Integrals and sums over a piece of the interval on which the density only falls."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.trees import both_directions, filled
from jaxtrunc._measure.cut import Cut
from jaxtrunc._measure.descent import bisect, descend, with_slope
from jaxtrunc._measure.quadrature import accumulate, integrate_adaptive, integrate_smooth
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, eps

# Integration stops this far below the start, which leaves out less than an ulp.
_DEPTH = {32: 19.0, 64: 39.0}
# Terms added one by one at each end of a long sum, and the order of the correction that joins
# them to the integral between. Its error is below 1e-8 and 1e-14 of the sum.
_END_TERMS = {32: 20, 64: 48}
_GREGORY_ORDER = {32: 6, 64: 12}
# A moment's integrand may peak far from the anchor, where the nodes are sparsest.
_MOMENT_REFINEMENT = 3


class Weights(NamedTuple):
    """What to integrate: `terms(t, log_density)` grows at most as the distance to the `order`."""

    terms: Callable[[Array, Array], tuple[Array, ...]]
    size: int
    order: int


_MASS = Weights(lambda _, log_density: (jnp.exp(log_density),), 1, 0)


def piece_mass(
    family: Hooks, anchor: Anchor, direction: Array, length: Array, start: Array | None = None
) -> Array:
    """The mass within `length` of the offset `start`, over the density at `start`.

    For counts `start` is the anchor, and is not counted itself.
    """
    closed = family.integral(
        anchor, filled(0, family.dtype) if start is None else start, direction, length
    )
    if closed is not None:
        return closed
    if family.discrete:
        return _sum(family, anchor, direction, length, _MASS)[0]
    return _integrate(family, anchor, direction, length, _MASS, start)[0]


def side_masses(cut: Cut) -> Array:
    """The masses to the left and right of the anchor, stacked, over the density at the anchor."""
    if cut.family.has_integral:
        # Side by side rather than on an axis, closed forms fuse with what follows.
        one = jnp.ones((), cut.left.dtype)
        sides = (-one, cut.left), (one, cut.right)
        return jnp.stack([piece_mass(cut.family, cut.anchor, *side) for side in sides])
    direction, wide = both_directions(cut.valid, cut.left.dtype), cut.with_rank(cut.valid.ndim + 1)
    return piece_mass(wide.family, wide.anchor, direction, wide.length(direction))


def total_mass(cut: Cut, sides: Array) -> tuple[Array, Array]:
    """The interval's mass over the density at the anchor, and its log. A point gets 1."""
    rest = sides[0] + sides[1]
    if cut.family.discrete:
        return 1 + rest, jnp.log1p(rest)
    total = jnp.where(cut.is_point, 1, rest)
    return total, jnp.log(total)


def expect(cut: Cut, weights: Weights) -> tuple[Array, ...]:
    """The integrals of `weights` over the interval. They see the sides on a leading axis."""
    direction, wide = both_directions(cut.valid, cut.left.dtype), cut.with_rank(cut.valid.ndim + 1)
    arguments = wide.family, wide.anchor, direction, wide.length(direction), weights
    if not cut.family.discrete:
        return tuple(side[0] + side[1] for side in _integrate(*arguments, None))
    atoms = weights.terms(jnp.zeros_like(wide.left), jnp.zeros_like(wide.left, cut.dtype))
    return tuple(
        atom[0] + (side[0] + side[1]) for atom, side in zip(atoms, _sum(*arguments), strict=True)
    )


def _range(profile: Callable[[Array], Array], length: Array, trusted: bool) -> tuple[Array, Array]:
    """How much of `length` matters, and whether the integrand dies out or ends."""
    depth, fixed = _DEPTH[bits(length)], lax.stop_gradient(length)
    if trusted:
        end = bisect(profile, depth, fixed)
    else:
        end, value, _ = descend(with_slope(profile), 1.1 * depth, 0.1 * depth, fixed)
        end = jnp.where(value > -depth, fixed, end)
    return jnp.where(end >= fixed, length, end), jnp.isfinite(end)


def _integrate(
    family: Hooks,
    anchor: Anchor,
    direction: Array,
    length: Array,
    weights: Weights,
    start: Array | None,
) -> tuple[Array, ...]:
    def along(
        family: Hooks, anchor: Anchor, start: Array | None
    ) -> Callable[[Array], tuple[Array, Array]]:
        log_ratio = family.log_ratio(anchor)
        if start is None:
            return lambda distance: (direction * distance, log_ratio(direction * distance))
        height = log_ratio(start)
        return lambda distance: (
            start + direction * distance,
            log_ratio(start + direction * distance) - height,
        )

    frozen = lax.stop_gradient((family, anchor, start))
    frozen_at, at = along(*frozen), along(family, anchor, start)

    def profile(distance: Array) -> Array:
        t, log_density = frozen_at(distance)
        if not weights.order:
            return log_density
        return log_density + weights.order * frozen[0].coordinate().growth(frozen[1], t)

    span, converges = _range(
        profile, filled(length, family.dtype, anchor, start, direction), family.trusted
    )
    if weights.order:
        # So far out, the profile has fallen only by the rounding of two terms that cancel.
        growth = frozen[0].coordinate().growth(frozen[1], direction * lax.stop_gradient(span))
        converges &= growth * eps(span) < 0.01
    rule = integrate_smooth if family.trusted else integrate_adaptive
    totals = rule(
        lambda distance: weights.terms(*at(distance)),
        jnp.where(converges, span, 0),
        (jnp.zeros_like(span),) * weights.size,
        _MOMENT_REFINEMENT if weights.order else family.refinement,
    )
    # A moment that diverges takes the sign of its tail; the mass is judged by `inspect`.
    infinite = jnp.inf * direction**weights.order
    return totals[0], *(jnp.where(converges, total, infinite) for total in totals[1:])


@functools.cache
def _end_weights(terms: int, order: int) -> np.ndarray:
    """Gregory's weights for an end's terms. The integral starts `order` before the last."""
    # The Gregory coefficients are those of x / log(1 + x).
    gregory = [Fraction(1)]
    for n in range(1, order + 2):
        gregory.append(
            -Fraction(sum((-1) ** k * gregory[n - k] / (k + 1) for k in range(1, n + 1)))
        )
    correction = [
        sum(gregory[n + 1] * (-1) ** (n - j) * math.comb(n, j) for n in range(j, order + 1))
        for j in range(order + 1)
    ]
    return np.array([1] * (terms - order - 1) + correction, float)


def _sum(
    family: Hooks, anchor: Array, direction: Array, length: Array, weights: Weights
) -> tuple[Array, ...]:
    """Terms 1 to `length`: both ends one by one, and an integral between them if there are more."""
    dtype = family.dtype
    length = filled(length, length.dtype, anchor, direction)
    zeros = (jnp.zeros_like(length, dtype),) * weights.size
    terms, order = _END_TERMS[bits(zeros[0])], _GREGORY_ORDER[bits(zeros[0])]
    nodes = jnp.arange(terms), jnp.asarray(_end_weights(terms, order), dtype)
    log_ratio, sign = family.log_ratio(anchor), direction.astype(dtype)
    long, joint = length > 2 * terms, float(terms - order)

    def end_sum(
        place: Callable[[Array], Array], counted: Callable[[Array], Array]
    ) -> tuple[Array, ...]:
        def term(node: tuple[Array, Array]) -> tuple[Array, ...]:
            distance = place(node[0])
            t = direction * jnp.where(counted(distance), distance, 0)
            weight = jnp.where(counted(distance), jnp.where(long, node[1], 1), 0)
            return tuple(weight * value for value in weights.terms(t, log_ratio(t)))

        return accumulate(term, nodes, zeros)

    head = end_sum(lambda i: i + 1, lambda distance: distance <= length)
    frozen = lax.stop_gradient(family).log_ratio(anchor)
    first = frozen(direction * jnp.minimum(length, 1))
    last = frozen(direction * jnp.minimum(length, terms - order))
    # Even a pmf that falls only as 1 / k cannot make up this much over the range of the counts.
    negligible = last - first < -_DEPTH[bits(first)] - (0 if family.log_concave else 40)
    needed = (length > terms) & ~negligible

    def rest() -> tuple[Array, ...]:
        # In log(distance), where a pmf that falls as a power is as smooth as the others.
        def at(v: Array) -> Array:
            return sign * jnp.minimum(joint * jnp.exp(v), jnp.maximum(stop, 0))

        stop = counts.to_float(length, dtype) - (joint - 1)
        full = jnp.where(long & needed, jnp.log1p((stop - joint) / joint), 0)
        span, _ = _range(
            lambda v: frozen(at(v)) - last + (weights.order + 1) * v, full, family.trusted
        )
        rule = integrate_smooth if family.trusted else integrate_adaptive
        middle = rule(
            lambda v: tuple(
                sign * at(v) * value for value in weights.terms(at(v), log_ratio(at(v)))
            ),
            span,
            zeros,
            2,
        )
        tail = end_sum(lambda i: length - i, lambda distance: (distance > terms) & (span == full))
        return tuple(jnp.where(needed, a + b, 0) for a, b in zip(middle, tail, strict=True))

    others = lax.cond(needed.any(), rest, lambda: zeros)
    return tuple(map(jnp.add, head, others))
