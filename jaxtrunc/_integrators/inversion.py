"""Quantiles and draws from a partition: a search for the panel, and one for the cell within it.

A cell is a count, or the gap between two nodes. There the cdf is a polynomial of low degree.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxtrunc._backend.context import known_size
from jaxtrunc._backend.fusion import stored_if_large
from jaxtrunc._core.cut import Restriction, alone
from jaxtrunc._core.trees import entry, filled, select, with_rank
from jaxtrunc._integrators.charts import NODES, ORDER, TO_SERIES, Panel, contracted
from jaxtrunc._integrators.partition import Partition, Tails, partition
from jaxtrunc._integrators.piecewise import (
    HARD_CHUNK,
    LEAST_FOR_A_TABLE,
    LEAST_TAIL,
    by_panel,
    log_unit,
    over_panel,
    shared_partition,
)
from jaxtrunc._numerics.chunks import where_hard
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import refusal, sparse_jvp
from jaxtrunc._special.elementary import bits, eps, tiny, with_value

# The terms of the density's polynomial in a cell.
_TERMS = {32: 6, 64: 9}
# Newton steps for a draw, and for a quantile, which may lie next to a zero of the density.
_STEPS, _MOST_STEPS = {32: 3, 64: 5}, 40


@functools.cache
def _to_cells(terms: int) -> np.ndarray:
    """From values at the nodes to each cell's integral, in powers of its share less 1/2."""
    points = chebpts1(terms) / 2
    fit, widths = np.linalg.inv(np.vander(points, increasing=True)), np.diff(NODES)
    places = NODES[:-1, None] + widths[:, None] * (points + 0.5)
    series = np.einsum("kp,cpn->kcn", fit, chebvander(2 * places - 1, ORDER) @ TO_SERIES)
    series *= widths[:, None] / np.arange(1, terms + 1)[:, None, None]
    start = np.tensordot((-0.5) ** np.arange(1, terms + 1), series, 1)
    return np.concatenate([-start[None], series])


def _cells(found: Partition, panel: Panel) -> tuple[Array, Array | None]:
    """The masses of a panel's cells, and their polynomials along one more leading axis."""
    nodes = found.rule.read(panel)
    unit = with_rank(log_unit(found), nodes.x.ndim)
    values = jnp.where(nodes.log_height > -jnp.inf, jnp.exp(nodes.log_height - unit), 0)
    if found.rule.family.discrete:
        return values * nodes.weights, None
    matrix, values = (
        _to_cells(_TERMS[bits(values)]),
        values * jnp.abs(panel.last - panel.first)[None],
    )
    whole = np.tensordot(0.5 ** np.arange(len(matrix)), matrix, 1)
    return jnp.maximum(contracted(whole, values), 0), contracted(matrix, values)


def _running(masses: Array) -> Array:
    """The sums before each mass, and then the negated sums from each on. Both rise."""
    before = jnp.concatenate([jnp.zeros_like(masses[:1]), lax.cumsum(masses[:-1])])
    return jnp.concatenate([before, -lax.cumsum(masses, reverse=True)])


def _search(table: Array, start: Any, size: int, upper: Array, tail: Array) -> tuple[Array, Array]:
    """In `_running` sums from `start` on: the mass in which a tail ends, and what is left of it."""
    tail = jnp.clip(tail, tiny(tail), entry(table, start + size) * (8 * eps(tail) - 1))
    start, key = start + jnp.where(upper, size, 0).astype(jnp.int32), jnp.where(upper, -tail, tail)
    index = jnp.zeros_like(start)
    for bit in reversed(range((size - 1).bit_length())):
        trial = jnp.minimum(index + 2**bit, size - 1)
        index = jnp.where(entry(table, start + trial) < key, trial, index)
    index = stored_if_large(index)
    passed = entry(table, start + jnp.minimum(index + upper.astype(index.dtype), size - 1))
    return index, tail - jnp.where(upper, jnp.where(index < size - 1, -passed, 0), passed)


def _solve(series: list[Array], mass: Array, level: Array, steps: int) -> Array:
    """The share of a cell at which its integral reaches a level."""

    def step(_: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (u, short, past), value, slope = state, series[-1], jnp.zeros_like(level)
        for term in series[-2::-1]:
            value, slope = value * u + term, slope * u + value
        short, past = jnp.where(value < level, u, short), jnp.where(value < level, past, u)
        trial = u - (value - level) / slope
        stray = (u + jnp.where(trial > past, past, short)) / 2
        return jnp.where((trial >= short) & (trial <= past), trial, stray), short, past

    start = jnp.where(mass > 0, jnp.clip(level / mass, 0, 1), 0.5) - 0.5
    state = start, jnp.full_like(start, -0.5), jnp.full_like(start, 0.5)
    return lax.fori_loop(0, steps, step, state, unroll=steps < _MOST_STEPS)[0] + 0.5


def _locate(found: Partition, p: Array, q: Array, steps: int) -> tuple[Array, Array]:
    """The slot of the quantile, and its count or its share of the panel."""
    p, q = stored_if_large((p, q))
    upper, slots, zero = q <= p, len(found.sizes), jnp.zeros_like(p, jnp.int32)
    masses = jnp.exp(found.sizes - log_unit(found)[None])
    slot, rest = _search(_running(masses), zero, slots, upper, jnp.minimum(p, q) * masses.sum(0))
    slot, rest = stored_if_large((slot, rest))
    # Where many quantiles share a law, all its cells are made once.
    many, few = known_size(p.shape), known_size(found.sizes.shape)
    if many is not None and few is not None and many >= few:
        cells, series = jax.vmap(functools.partial(_cells, found))(found.panels)
        row = slot
    else:
        own = _cells(found, jax.tree.map(lambda x: entry(x, slot), found.panels))
        (cells, series), row = jax.tree.map(lambda x: x[None], own), zero

    def flat(table: Array) -> Array:
        return table.reshape(-1, *table.shape[2:])

    size = cells.shape[1]
    cell, rest = _search(flat(jax.vmap(_running)(cells)), row * (2 * size), size, upper, rest)
    cell, rest = stored_if_large((cell, rest))
    if series is None:
        return slot, entry(found.panels.first, slot) + cell.astype(found.panels.first.dtype)
    index = row * size + cell
    mass, terms = (
        entry(flat(cells), index),
        [entry(flat(x), index) for x in jnp.unstack(series, axis=1)],
    )
    mass, terms = stored_if_large((mass, terms))
    share = _solve(terms, mass, jnp.where(upper, mass - rest, rest), steps)
    # `NODES` in closed form: a table could not be indexed on a mesh.
    half, angle = math.pi / (2 * ORDER), cell.astype(p.dtype) * (math.pi / (2 * ORDER))
    return slot, jnp.sin(angle) ** 2 + share * (math.sin(half) * jnp.sin(2 * angle + half))


@jax.custom_jvp
def _implicit(v: Array, slot: Array, found: Partition, p: Array, q: Array) -> Array:
    """A factor of 1 on the step to the share v of a panel. It moves so that p and q hold there.

    Were v to move instead, second derivatives would cancel next to a landmark.
    """
    return jnp.ones_like(v)


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    factor, (v, slot, found, p, q) = _implicit(*primals), primals
    upper, panel = q <= p, jax.tree.map(lambda x: entry(x, slot), found.panels)
    width = panel.last - panel.first
    s = panel.first + v * width
    part = Panel(panel.chart, jnp.where(upper, s, panel.first), jnp.where(upper, panel.last, s))
    # A panel that ends at the point shows the density there.
    here = found.rule.read(panel._replace(last=s, first=s - width * 2**-4))
    height = jnp.exp(here.log_height[-1] - log_unit(found))
    live, fallback = height > 0, with_rank(found.fallback, v.ndim)

    def excess(found: Partition, p: Array, q: Array) -> tuple[Array, Array]:
        """The cdf less p at a factor of 1, and the log of its slope in the factor."""
        masses, rule = by_panel(found)[0], found.rule
        before, after = lax.cumsum(masses), lax.cumsum(masses, reverse=True)
        tail = jnp.where(upper, entry(after, slot + 2), entry(before, slot))
        total = jnp.where(before[-1] > 0, before[-1], 1)  # a point has no panels
        tail = (tail + over_panel(found, part)[0]) / total
        x = with_value(entry(rule.origin, panel.chart) + rule.step(panel, v) * factor, here.x[-1])
        log_density = rule.family.log_density(jnp.where(live, x, fallback)[None])[0]
        unit = jnp.where(live, jnp.abs(entry(rule.unit, panel.chart)) / total, 1)
        return jnp.where(upper, q - tail, tail - p), log_density + jnp.log(unit)

    (_, log_slope), (d_excess, d_log_slope) = sparse_jvp(excess, primals[2:], tangents[2:])
    # The slope's motion and the last term are 0. They give the second derivatives. Third ones
    # are refused.
    step = jnp.where(live, -jnp.sign(width) / height, 0)
    step *= jnp.exp(-with_value(log_slope, jnp.zeros_like(log_slope)))
    slope = step * d_excess - (factor - 1) * d_log_slope
    return factor, slope * (1 + refusal(1, factor) + refusal(1, log_slope))


def quantile(law: Restriction, p: Array, q: Array, origin: Array) -> Array:
    """x - origin with p below it and q above. The restriction is resolved, and has their rank."""

    def slowly(law: Restriction, p: Array, q: Array, origin: Array) -> Array:
        return invert(law, p, q, origin, shared=False, drawn=False)[0]

    if (one := alone(law, p, LEAST_FOR_A_TABLE)) is None:
        return slowly(law, p, q, origin)
    rows = tuple(jnp.broadcast_to(x, p.shape).ravel() for x in (p, q, origin))
    deep = jnp.minimum(rows[0], rows[1]) < LEAST_TAIL[bits(p)]
    lower, upper = select(deep, (0.5, 0.5), rows[:2])
    x = invert(one, lower, upper, rows[2], shared=True, drawn=False)[0]
    hard = deep | (counts.is_nan(x) & one.valid & ~counts.is_nan(rows[2]))
    return where_hard(hard, functools.partial(slowly, one), rows, x, HARD_CHUNK).reshape(p.shape)


def invert(
    law: Restriction, p: Array, q: Array, origin: Array, shared: bool, drawn: bool
) -> tuple[Array, Callable[[], Array] | None]:
    """The same, and how to get the log-density at the unrounded x.

    Unless a law's partition is `shared`, each quantile has one for its own tail.
    """
    least = lax.stop_gradient(jnp.log(jnp.minimum(p, q)))
    if shared:
        found = shared_partition(law)
    else:
        law = law._replace(valid=filled(law.valid, bool, least))
        found = partition(law, tails=Tails(least, least + 1))
    sound = law.valid & found.is_sound()
    if law.family.discrete and not drawn:
        # A p that is a cdf value must give its own count, though both were rounded.
        slack = 16 * eps(p) * (1 - least)
        p, q = p * (1 - slack), q * (1 + slack)
    steps = _STEPS[bits(p)] if drawn else _MOST_STEPS
    slot, v = _locate(*lax.stop_gradient((found, p, q)), steps)
    if law.family.discrete:
        return counts.or_nan(sound, counts.add(v, -origin)), None
    panel = jax.tree.map(lambda x: entry(x, slot), found.panels)
    step = found.rule.step(panel, v) * _implicit(v, slot, found, p, q)
    x = (entry(found.rule.origin, panel.chart) - origin) + step

    def log_density() -> Array:
        mass = jnp.where(law.is_point, 1, by_panel(found)[0].sum(0))
        value = found.rule.log_density_at(panel, step, sound & ~law.is_point, found.fallback)
        return (value - log_unit(found)) - jnp.log(mass)

    return counts.or_nan(sound, jnp.where(law.is_point, law.low - origin, x)), log_density
