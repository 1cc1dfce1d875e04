"""Gauss-Legendre panels, each as long as the integrand's singularities in the plane allow.

A rule of order n errs by about rho**(-2 n) if the integrand is analytic within the ellipse that has
its foci at the panel's ends, and semi-axes that sum to rho half-widths.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.trees import filled
from jaxtrunc._measure.folding import fold, opened_up
from jaxtrunc._special.elementary import bits, eps
from jaxtrunc._special.legendre import gauss_legendre
from jaxtrunc._special.pointwise import chain, moving, unit_step, with_leaf

Integrand = Callable[[Array], tuple[Array, ...]]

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
    split: Array  # whether one must end at 0
    singularities: Sequence[tuple[Array, Any]]  # real and imaginary parts
    longest: Array | None = None

    def panel_end(self, start: Array) -> Array:
        """How far the panel from `start` goes."""
        limits = [] if self.longest is None else [self.longest]
        for place, height in self.singularities:
            gap = place - start
            size = jnp.maximum(jnp.abs(gap), height)
            distance = size * jnp.sqrt((gap / size) ** 2 + (height / size) ** 2)
            limits.append((_AXIS * distance - gap) * (2 / (_AXIS**2 - 1)))
        # Not `minimum`: a singularity at infinity gives NaN, and is none.
        width = functools.reduce(jnp.fmin, limits, jnp.full_like(start, jnp.inf))
        end = jnp.where(self.split & (start < 0), jnp.minimum(self.stop, 0), self.stop)
        return jnp.minimum(start + jnp.maximum(width, 8 * eps(start) * jnp.abs(start)), end)


class Ends(NamedTuple):
    """Single terms to add to an integral: at 1, 2, ... in the head, and down from `last`."""

    weights: Any
    last: Array
    head: Array  # where each is wanted
    tail: Array


class _March(NamedTuple):
    """The schedule of a `fold`. A round is a panel from `begin` to `end`, or some of the `Ends`.

    With one schedule for both, the integrand is compiled once.
    """

    layout: Layout
    ends: Ends | None
    rules: Array  # for each round of `ends` and then for a panel: rows of a node and its weight
    turn: Array
    begin: Array
    end: Array

    def pending(self, state: Any) -> Array:
        return (self.end < self.layout.stop).any() & (self.turn < _MAX_PANELS)

    def advance(self) -> "_March":
        end = self.layout.panel_end(self.end)
        if self.ends is not None:
            end = jnp.where(self.turn < len(self.rules) - 1, self.end, end)
        return self._replace(turn=self.turn + 1, begin=self.end, end=end)

    def _nodes(self) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """This round's rule, and how a row of it becomes a node."""
        origin, step = self.begin, self.end - self.begin
        if self.ends is None:
            return self.rules[0], lambda row: (origin + step * row[0], step * row[1])
        rounds = len(self.rules) - 1
        head, panel = self.turn <= rounds // 2, self.turn > rounds
        wanted = jnp.where(head, self.ends.head, self.ends.tail)
        origin = jnp.where(panel, origin, jnp.where(wanted, jnp.where(head, 1, self.ends.last), 0))
        step = jnp.where(panel, step, jnp.where(wanted, jnp.where(head, 1, -1), 0))
        rule, size = self.rules[jnp.minimum(self.turn - 1, rounds)], jnp.abs(step)
        return rule, lambda row: (origin + step * row[0], size * row[1])

    def visit(self, step: Callable[[Any, Any], Any], state: Any) -> Any:
        rule, node = self._nodes()
        return lax.scan(lambda state, row: (step(state, node(row)), None), state, rule)[0]

    def example(self) -> tuple[Array, Array]:
        rule, node = self._nodes()
        return node(rule[0])


def _add_node(integrand: Integrand, totals: tuple[Array, ...], node: Any) -> tuple[Array, ...]:
    values = integrand(node[0])
    return tuple(total + node[1] * value for total, value in zip(totals, values, strict=True))


def sum_panels(
    integrand: Integrand, layout: Layout, size: int, order: int = 0, ends: Ends | None = None
) -> tuple[Array, ...]:
    """The `size` integrals over a layout that has no derivatives, plus the terms of `ends`."""
    zero = filled(0, layout.stop.dtype, layout)
    order = order or ORDER[bits(zero)]
    rules = np.column_stack(gauss_legendre(order))[None]
    if ends is not None:
        weights = np.pad(ends.weights, (0, -len(ends.weights) % order))
        rows = np.column_stack([np.arange(len(weights)), weights]).reshape(-1, order, 2)
        rules, ends = np.concatenate([rows, rows, rules]), ends._replace(weights=None)
    start, turn = layout.start + zero, jnp.zeros((), jnp.int32)
    march = _March(layout, ends, jnp.asarray(rules, zero.dtype), turn, start, start)
    return fold(functools.partial(_add_node, integrand), (zero,) * size, march)


def integrate_panels(
    integrand: Integrand, layout: Layout, size: int, order: int
) -> tuple[Array, ...]:
    """The `size` integrals from `layout.start` to `layout.stop`, differentiable in both too."""
    zero = filled(0, layout.stop.dtype, layout)
    opened, constants = opened_up(integrand, zero)
    ends = layout.start + zero, layout.stop + zero
    return _integrals(opened, size, order, constants, ends, lax.stop_gradient(layout))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _integrals(
    integrand: Any, size: int, order: int, constants: Any, ends: Any, layout: Layout
) -> Any:
    return sum_panels(functools.partial(integrand, constants), layout, size, order)


@functools.partial(_integrals.defjvp, symbolic_zeros=True)
def _leibniz(integrand: Any, size: int, order: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The partial derivatives are further integrals between the same moving ends."""
    (constants, ends, layout), places, count = primals, moving(tangents[0]), len(primals[0])

    def with_partials(extended: list[Array], t: Array) -> tuple[Array, ...]:
        constants = extended[:count]

        def along(i: int, unit: Array) -> Any:
            return jax.jvp(
                lambda x: integrand(with_leaf(constants, i, x), t), (constants[i],), (unit,)
            )

        pairs = list(map(along, places, extended[count:]))
        values = pairs[0][0] if pairs else integrand(constants, t)
        return *values, *(slope for pair in pairs for slope in pair[1])

    extended = [*constants, *(unit_step(constants[i]) for i in places)]
    flat = _integrals(with_partials, size * (1 + len(places)), order, extended, ends, layout)
    totals, *partials = (flat[i : i + size] for i in range(0, len(flat), size))
    slopes = chain(totals, partials, [(constants[i], tangents[0][i]) for i in places])
    for i in moving(tangents[1]):
        node = ends[i], (2 * i - 1) * tangents[1][i]
        slopes = _add_node(functools.partial(integrand, constants), slopes, node)
    return totals, slopes
