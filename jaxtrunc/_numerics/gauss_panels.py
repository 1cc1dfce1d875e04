"""Gauss-Legendre panels, each as long as the integrand's singularities in the plane allow.

A rule of order n errs by about rho**(-2 n) if the integrand is analytic within the ellipse that has
its foci at the panel's ends, and semi-axes that sum to rho half-widths.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.loops import first_sums, short_scan
from jaxtrunc._core.trees import filled
from jaxtrunc._numerics.leibniz import Function
from jaxtrunc._special.elementary import bits, eps
from jaxtrunc._special.polynomials import gauss_legendre

# One panel of this order holds a log-concave side that falls by `DEPTH` to an ulp.
ORDER = {32: 14, 64: 28}
# That ellipse's major axis over the panel's width, for rho = 2.6.
_AXIS = 1.5
# Away from a singularity each panel is five times the last, so this crosses the float range twice.
_MAX_PANELS = 1024


class Layout(NamedTuple):
    """Where panels may lie."""

    start: Array
    stop: Array
    split: Array | bool  # whether one must end at 0
    singularities: Sequence[tuple[Array, Any]]  # real and imaginary parts, or None for a 0
    longest: Array | None = None

    def panel_end(self, start: Array) -> Array:
        """How far the panel from `start` goes."""
        limits = [] if self.longest is None else [self.longest]
        for place, height in self.singularities:
            gap = place - start
            distance = jnp.abs(gap)
            if height is not None:
                size = jnp.maximum(distance, height)
                distance = size * jnp.sqrt((gap / size) ** 2 + (height / size) ** 2)
            limits.append((_AXIS * distance - gap) * (2 / (_AXIS**2 - 1)))
        # Not `minimum`: a singularity at infinity gives NaN, and is none.
        width = functools.reduce(jnp.fmin, limits, jnp.full_like(start, jnp.inf))
        end = jnp.where(self.split & (start < 0), jnp.minimum(self.stop, 0), self.stop)
        return jnp.minimum(start + jnp.maximum(width, 8 * eps(start) * jnp.abs(start)), end)


class Ends(NamedTuple):
    """Single terms to add to an integral: inward in steps of 1, from `beyond` its two ends."""

    weights: Any
    beyond: float
    head: Array  # where each is wanted
    tail: Array
    singularities: Callable[[], Any]  # for the layout. Each round asks, so none is stored.


def sum_panels(
    layout: Layout,
    function: Function,
    size: int,
    order: int = 0,
    ends: Ends | None = None,
    totals: tuple[Array, ...] = (),
    gain: Array | float = 1.0,
) -> tuple[Array, ...]:
    """The integrals of the function's `size` results, plus the terms of `ends` and any `totals`.

    A round is a panel, or as many of those terms. So the function is compiled once for both.
    `gain` multiplies every weight.
    """
    zero = filled(0, layout.stop.dtype, layout)
    order = order or ORDER[bits(zero)]
    table = np.column_stack(gauss_legendre(order))[None]
    if ends is not None:
        weights = np.pad(ends.weights, (0, -len(ends.weights) % order))
        rows = np.column_stack([np.arange(len(weights)), weights]).reshape(-1, order, 2)
        table = np.concatenate([rows, rows, table])
    rules, end_rounds = jnp.asarray(table, zero.dtype), len(table) - 1

    def round_(state: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, origin, totals = state
        current = layout if ends is None else layout._replace(singularities=ends.singularities())
        end, rule = current.panel_end(origin), rules[0]
        step = end - origin
        if ends is not None:
            head, panel = turn < end_rounds // 2, turn >= end_rounds
            wanted, end = jnp.where(head, ends.head, ends.tail), jnp.where(panel, end, origin)
            inward = jnp.where(head, 1, -1)
            outermost = jnp.where(head, origin, layout.stop) - inward * ends.beyond
            origin = jnp.where(panel, origin, jnp.where(wanted, outermost, 0))
            step = jnp.where(panel, step, jnp.where(wanted, inward, 0))
            rule = rules[jnp.minimum(turn, end_rounds)]

        width = jnp.abs(step) * gain

        def add(totals: tuple[Array, ...], row: Array) -> tuple[tuple[Array, ...], None]:
            weight, values = width * row[1], function(origin + step * row[0])
            return tuple(a + weight * b for a, b in zip(totals, values, strict=True)), None

        return turn + 1, end, short_scan(add, totals, rule)[0]

    totals = totals or first_sums(jnp.where(layout.start < layout.stop, 1, zero), size)
    return lax.while_loop(
        lambda state: ((state[1] < layout.stop) & (state[0] < _MAX_PANELS)).any(),
        round_,
        (jnp.zeros((), jnp.int32), layout.start + zero, totals),
    )[2]
