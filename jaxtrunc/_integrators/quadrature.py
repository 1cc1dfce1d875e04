"""Integrals and sums for a law that has no faster method. Those are all tested against these."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._core.trees import filled
from jaxtrunc._integrators.integrator import Integrand, Integrator, along
from jaxtrunc._numerics.adaptive import accumulate, integrate_adaptive
from jaxtrunc._numerics.searches import DEPTH, FINE_BITS, bisect, find_depth
from jaxtrunc._numerics.series import END_TERMS, GREGORY_ORDER, end_weights
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import with_slope
from jaxtrunc._special.elementary import bits


class Adaptive(Integrator):
    """It needs no more than the log-ratio."""

    name = "adaptive quadrature"

    def outward(self, family: Hooks, *arguments: Any) -> tuple[Array, ...]:
        return (
            _add_up(family, *arguments[:4]) if family.discrete else _integrate(family, *arguments)
        )


def extent(
    profile: Callable[[Array], Array], length: Array, verified: bool, depth: float = 0.0
) -> tuple[Array, Array]:
    """How much of `length` matters, and whether the integrand dies out or ends."""
    depth, fixed = depth or DEPTH[bits(length)], lax.stop_gradient(length)
    if verified:
        end = bisect(profile, depth, fixed, FINE_BITS[bits(fixed)])
    else:
        end, value, _ = find_depth(with_slope(profile), 1.1 * depth, 0.1 * depth, fixed)
        end = jnp.where(value > -depth, fixed, end)
    return jnp.where(end >= fixed, length, end), jnp.isfinite(end)


def _integrate(
    family: Hooks,
    anchor: Anchor,
    direction: Array,
    length: Array,
    integrand: Integrand,
    start: Array | None = None,
) -> tuple[Array, ...]:
    fixed, place, offset = lax.stop_gradient((family, anchor, start))
    fall_at, at = along(direction, fixed, place, offset), along(direction, family, anchor, start)
    grown = functools.partial(integrand.growth, fixed, place)
    length = filled(length, family.dtype, anchor, start, direction)
    span, converges = extent(
        lambda s: fall_at(s)[1] + grown(direction * s), length, family._verified
    )
    converges &= ~integrand.diverges(grown(direction * lax.stop_gradient(span)))
    totals = integrate_adaptive(
        lambda distance: integrand.terms(*at(distance)),
        jnp.where(converges, span, 0),
        (jnp.zeros_like(span),) * integrand.size,
    )
    # A moment that diverges takes the sign of its tail; the mass is judged by `inspect`.
    infinite = jnp.inf * direction**integrand.order
    return totals[0], *(jnp.where(converges, total, infinite) for total in totals[1:])


def _add_up(
    family: Hooks, anchor: Array, direction: Array, length: Array, integrand: Integrand
) -> tuple[Array, ...]:
    """Terms 1 to `length`: both ends one by one, and an integral between them if there are more."""
    dtype = family.dtype
    length = filled(length, length.dtype, anchor, direction)
    zeros = (jnp.zeros_like(length, dtype),) * integrand.size
    terms, order = END_TERMS[bits(zeros[0])], GREGORY_ORDER[bits(zeros[0])]
    nodes = jnp.arange(terms), jnp.asarray(end_weights(terms, order), dtype)
    log_ratio, sign = family.log_ratio(anchor), direction.astype(dtype)
    long, joint = length > 2 * terms, float(terms - order)

    def end_sum(
        place: Callable[[Array], Array], counted: Callable[[Array], Array]
    ) -> tuple[Array, ...]:
        def term(node: tuple[Array, Array]) -> tuple[Array, ...]:
            distance = place(node[0])
            t = direction * jnp.where(counted(distance), distance, 0)
            weight = jnp.where(counted(distance), jnp.where(long, node[1], 1), 0)
            return tuple(weight * value for value in integrand.terms(t, log_ratio(t)))

        return accumulate(term, nodes, zeros)

    head = end_sum(lambda i: i + 1, lambda distance: distance <= length)
    frozen = lax.stop_gradient(family).log_ratio(anchor)
    first = frozen(direction * jnp.minimum(length, 1))
    last = frozen(direction * jnp.minimum(length, terms - order))
    # Even a pmf that falls only as 1 / k cannot make up this much over the range of the counts.
    negligible = last - first < -DEPTH[bits(first)] - (0 if family._log_concave else 40)
    needed = (length > terms) & ~negligible

    def rest() -> tuple[Array, ...]:
        # In log(distance), where a pmf that falls as a power is as smooth as the others.
        def at(v: Array) -> Array:
            return sign * jnp.minimum(joint * jnp.exp(v), jnp.maximum(stop, 0))

        stop = counts.to_float(length, dtype) - (joint - 1)
        full = jnp.where(long & needed, jnp.log1p((stop - joint) / joint), 0)
        span, _ = extent(
            lambda v: frozen(at(v)) - last + (integrand.order + 1) * v, full, family._verified
        )
        middle = integrate_adaptive(
            lambda v: tuple(
                sign * at(v) * value for value in integrand.terms(at(v), log_ratio(at(v)))
            ),
            span,
            zeros,
        )
        tail = end_sum(lambda i: length - i, lambda distance: (distance > terms) & (span == full))
        return tuple(jnp.where(needed, a + b, 0) for a, b in zip(middle, tail, strict=True))

    others = lax.cond(needed.any(), rest, lambda: zeros)
    return tuple(map(jnp.add, head, others))
