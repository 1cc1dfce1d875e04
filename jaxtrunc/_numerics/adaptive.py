"""Adaptive quadrature on [0, length], for functions that hold a user's code and data.

The panels are placed with no derivatives. Leibniz's rule then differentiates the sum on fixed
nodes. A panel's nodes lie along an axis, and reverse mode computes each panel again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._backend.loops import short_scan
from jaxtrunc._core.trees import filled, first_highest
from jaxtrunc._numerics.leibniz import Function
from jaxtrunc._special.derivatives import refusal
from jaxtrunc._special.elementary import bits, eps, tiny

# The adaptive rule: a kink takes about one panel for each factor of 4 in its error.
_PANELS = {32: 32, 64: 64}
_PANEL_ORDER = {32: 16, 64: 32}
_PANEL_TOLERANCE = {32: 2e-6, 64: 1e-12}
# The nodes of the two-point Gauss rule on [0, 1].
SLIVER = 0.5 + np.array([-0.5, 0.5]) / 3**0.5


class Panels(NamedTuple):
    """The parts of [0, 1] along a leading axis, with their estimates. Spare ones are empty."""

    starts: Array
    widths: Array
    sizes: Array
    errors: Array


def accumulate(
    term: Callable[[Any], tuple[Array, ...]], nodes: Any, zeros: tuple[Array, ...]
) -> tuple[Array, ...]:
    """The sums of `term` over the leading axis of `nodes`."""
    recomputed = jax.checkpoint(term, prevent_cse=False)

    def add(totals: tuple[Array, ...], node: Any) -> tuple[tuple[Array, ...], None]:
        return tuple(map(jnp.add, totals, recomputed(node))), None

    return lax.scan(add, zeros, nodes)[0]


def at_once(
    term: Callable[[Any], tuple[Array, ...]], nodes: Any, zeros: tuple[Array, ...]
) -> tuple[Array, ...]:
    """The same for a few nodes, which an accelerator then takes in one launch."""
    terms = stored_with_derivatives(jax.vmap(term)(nodes))
    return tuple(zero + x.sum(0) for zero, x in zip(zeros, terms, strict=True))


@functools.cache
def clenshaw_curtis(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The rule's nodes in [0, 1], and their weights."""
    angles, degrees = np.pi * np.arange(order + 1) / order, np.arange(order + 1)
    moments = [0 if degree % 2 else 1 / (1 - degree**2) for degree in degrees]
    return (1 - np.cos(angles)) / 2, np.linalg.solve(np.cos(np.outer(degrees, angles)), moments)


def sliver_width(end: Array, fixed: Array) -> Array:
    """The motion of an end from its `fixed` value. The `SLIVER` follows it to fourth order."""
    return (end - fixed) + refusal(4, end)


def _unit(length: Array) -> Array:
    """A unit of length in which the weights of nodes cannot underflow."""
    return jnp.where(
        length < tiny(length) / eps(length) ** 2, eps(length) ** 2, jnp.ones_like(length)
    )


def panel_rule(like: Array) -> np.ndarray:
    """Rows of a node in [0, 1] and its weight."""
    return np.column_stack(clenshaw_curtis(_PANEL_ORDER[bits(like)]))


def integrate_adaptive(
    integrand: Function, length: Array, zeros: tuple[Array, ...]
) -> tuple[Array, ...]:
    """Clenshaw-Curtis panels, halved where they disagree, for integrands that may have kinks."""
    fixed, unit = lax.stop_gradient(length), _unit(length)

    def judged(share: Array) -> tuple[Array, Array]:
        value: Any = sum(jnp.abs(part) for part in lax.stop_gradient(integrand(share * fixed)))
        return value, value

    # Two more nodes, on a sliver of width zero, give the derivatives of a moving end.
    table = np.vstack([np.pad(panel_rule(length), ((0, 0), (0, 1))), np.c_[[1, 1], [0, 0], SLIVER]])
    whole, moved = fixed / unit, sliver_width(length, fixed) / unit

    def term(given: tuple[Array, ...]) -> tuple[Array, ...]:
        start, width, (place, weight, past) = given
        size, sliver = width * whole, jnp.where((width > 0) & (start + width == 1), moved, 0)
        values = integrand(start * fixed + unit * (size * place + sliver * past))
        return tuple((size * weight + jnp.where(past > 0, sliver / 2, 0)) * x for x in values)

    def pair(given: list[Array]) -> tuple[Array, ...]:
        def total() -> tuple[Array, ...]:
            nodes = jnp.asarray(np.tile(table, (2, 1)), length.dtype)
            return at_once(term, (*(jnp.repeat(x, len(table), 0) for x in given), nodes), zeros)

        return lax.cond((given[1] > 0).any(), total, lambda: zeros)

    panels = place_panels(judged, filled(0, length.dtype, fixed), _PANELS[bits(length)])
    pairs = [x.reshape(len(x) // 2, 2, *x.shape[1:]) for x in panels[:2]]
    return tuple(unit * total for total in accumulate(pair, pairs, zeros))


def place_panels(
    judged: Callable[[Array], tuple[Array, Array]], zero: Array, slots: int, widest: float = 1.0
) -> Panels:
    """Panels on [0, 1] for a function that gives a value, and a size to hold its error to."""
    order, dtype = _PANEL_ORDER[bits(zero)], zero.dtype
    places, fine = clenshaw_curtis(order)
    coarse = np.zeros_like(fine)
    coarse[::2] = clenshaw_curtis(order // 2)[1]
    table = jnp.asarray(np.column_stack([places, fine, fine - coarse]), dtype)
    slot = jnp.arange(slots, dtype=jnp.int32).reshape((slots,) + (1,) * zero.ndim)

    def judge(starts: Array, width: Array) -> tuple[Array, Array]:
        def add(sums: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
            value, size = jax.vmap(judged)(starts + width * node[0])
            return (sums[0] + width * node[1] * size, sums[1] + width * node[2] * value), None

        size, error = short_scan(add, (jnp.zeros_like(starts),) * 2, table)[0]
        return size, jnp.where(width > widest, jnp.inf, jnp.abs(error))

    def pending(state: tuple[Array, ...]) -> Array:
        *_, sizes, errors = state
        return errors.sum(0) > _PANEL_TOLERANCE[bits(zero)] * sizes.sum(0)

    def split(carry: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        used, state = carry
        worst = slot == first_highest(state[3])[None]
        start, width = (jnp.where(worst, column, 0).sum(0) for column in state[:2])
        starts = jnp.stack([start, start + width / 2])
        sizes, errors = judge(starts, width[None] / 2)
        halves = starts, jnp.stack([width / 2] * 2), sizes, errors
        active = pending(state)[None]
        return used + 1, tuple(
            jnp.where(active & worst, new[:1], jnp.where(active & (slot == used), new[1:], old))
            for old, new in zip(state, halves, strict=True)
        )

    first = jnp.where(slot == 0, 1, zero[None])
    state: tuple[Array, ...] = (0 * first, first, 0 * first, first)
    _, state = lax.while_loop(
        lambda carry: (carry[0] < slots) & pending(carry[1]).any(), split, (jnp.int32(1), state)
    )
    return Panels(*state)
