"""The tanh-sinh rule (Takahasi and Mori 1974), whose step is halved until it can be trusted.

A rule with three times the step starts at any of three nodes. If those three agree, the whole
rule's error is about the cube of their spread. Two would also agree on a peak midway between them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_with_derivatives
from jaxtrunc._backend.loops import any_anywhere
from jaxtrunc._core.trees import select
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import bits, eps, huge

# The nodes on each side of the middle, and their step. Finer rules repeat them at a shift.
_RULE = {32: (20, 0.155), 64: (56, 0.065)}
_MOST_SHIFTS = 16
_AGREEMENT, TOLERANCE = {32: 7e-3, 64: 1e-5}, {32: 1e-6, 64: 1e-13}


class Sums(NamedTuple):
    """In the unit exp(`top`): an integral, the two parts of its spread, and its outermost terms."""

    top: Array
    total: Array
    real: Array
    imaginary: Array
    edges: Array

    @property
    def spread(self) -> Array:
        return jnp.hypot(self.real, self.imaginary)


def agreement(log: Array) -> Array:
    """The relative spread that passes. Far out, the logs' own rounding is no error of the rule."""
    return jnp.maximum(_AGREEMENT[bits(log)], 4 * eps(log) * jnp.abs(log))


@functools.cache
def _table(width: int) -> np.ndarray:
    """For each shift of each rule: the nodes from their nearer end, log-weights, and phases."""
    (count, step), rows = _RULE[width], []
    i = np.arange(-count, count + 1)
    for shifts in 2 ** np.arange(_MOST_SHIFTS.bit_length()):
        for j in i * shifts + np.arange(shifts)[:, None]:
            w, phase = step * j / shifts, 2 * np.pi * j / 3
            left, right = (1 / (1 + np.exp(sign * np.pi * np.sinh(w))) for sign in (-1, 1))
            weights = step / shifts * np.pi * np.cosh(w) * left * right
            rows.append(
                [np.where(i < 0, left, -right), np.log(weights), np.cos(phase), np.sin(phase)]
            )
    return np.array(rows)


def _shifted(log_f: Callable[[Array], Array], start: Array, end: Array, row: Array) -> Sums:
    table = jnp.asarray(_table(bits(start)).astype(start.dtype))[row]
    shares, log_weights, cos, sin = table.reshape(*table.shape, *(1,) * start.ndim)
    width = end - start
    x = jnp.where(shares > 0, start[None], end[None]) + width[None] * shares
    logs = stored_with_derivatives(jnp.where(width[None] > 0, log_f(x) + log_weights, -jnp.inf))
    top = lax.stop_gradient(logs.max(0))
    terms = stored_with_derivatives(jnp.where(logs > -jnp.inf, jnp.exp(logs - top[None]), 0))
    unit = lax.stop_gradient(jnp.where(width > 0, width, 1))
    checks = (cos * terms).sum(0), (sin * terms).sum(0), terms[0] + terms[-1]
    return Sums(top + jnp.log(unit), terms.sum(0) * (width / unit), *lax.stop_gradient(checks))


def _sums_in(results: Any) -> Sums:
    """The value, among its partial derivatives of any order."""
    return results if isinstance(results, Sums) else _sums_in(results[0])


def _added(*both: Any) -> Any:
    tops = [_sums_in(results).top for results in both]
    top = jnp.maximum(*tops)
    u, v = (jnp.exp(x - jnp.maximum(top, -huge(top))) for x in tops)
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda a, b: a * u + b * v, *both))
    return jax.tree.unflatten(structure, [top, *leaves[1:]])


def _refined(shifted: Callable[..., Any]) -> Callable[..., Any]:
    """A shift's partial derivatives add up as its sums do, so no loop is differentiated."""

    def run(log_f: Any, start: Array, end: Array, first_row: Array) -> Any:
        at = functools.partial(jax.jit(shifted), log_f, start, end)
        nothing = jax.tree.map(lambda _: jnp.zeros_like(start), jax.eval_shape(at, first_row))
        leaves, structure = jax.tree.flatten(nothing)
        nothing = jax.tree.unflatten(structure, [leaves[0] - jnp.inf, *leaves[1:]])

        def finer(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            row, open_, old = state
            new = lax.fori_loop(row, 2 * row + 1, lambda i, x: _added(x, at(i)), nothing)
            sums = _sums_in(new)
            rough = sums.spread > sums.total * agreement(sums.top)
            # No step mends rounded nodes, or an integrand that has not died out at the last ones.
            rough &= (end - start) * _AGREEMENT[bits(start)] > eps(start) * jnp.abs(start)
            rough &= sums.edges <= 1e3 * TOLERANCE[bits(start)] * sums.total
            return 2 * row + 1, open_ & rough, select(open_, new, old)

        def goes_on(state: tuple[Array, Array, Any]) -> Array:
            return (state[0] < _MOST_SHIFTS) & any_anywhere(state[1])

        return lax.while_loop(goes_on, finer, (first_row, end > start, nothing))[2]

    return run


_integral = elementwise_jvp(_shifted, layout=_refined)


def integral(log_f: Any, start: Array, end: Array) -> Sums:
    """That of exp(`log_f`), which is a pytree and takes nodes along a new leading axis."""
    return _integral(log_f, start, end, jnp.zeros((), np.int32))
