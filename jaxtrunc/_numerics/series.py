"""Sums over the counts 1, 2, ...: by the ratio of neighbouring terms, or by Gregory's formula."""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_together
from jaxtrunc._backend.loops import first_sums, unrolled
from jaxtrunc._numerics.leibniz import Function
from jaxtrunc._special.elementary import eps

# Terms added one by one at each end of a long sum, and the order of the correction that joins
# them to the integral between. Its error is below 1e-8 and 1e-14 of the sum.
END_TERMS = {32: 20, 64: 48}
GREGORY_ORDER = {32: 6, 64: 12}
# A side's terms between two looks at whether any element goes on, on a CPU and on an accelerator.
_BLOCK, _ROUND = 4, 16
_MOST_TERMS = 4096

Sums = tuple[Array, ...]


@functools.cache
def end_weights(terms: int, order: int) -> np.ndarray:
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


@functools.partial(jax.jit, static_argnames="depth")  # so that it is traced once
def extent_of_ratios(a: Array, b: Array, c: Array, d: Array, depth: float) -> Array:
    """A number of steps that multiply a term by exp(-depth) or less.

    Step j multiplies it by 1 - g(j), with g(j) = (a + b j) / (c + d j). If g grows, 2 h steps do,
    where h (g(0) + g(h)) = depth. If g shrinks, its limit b / d stands in for it.
    """
    first = jnp.where(d > 0, jnp.minimum(a / c, b / d), a / c)
    square, linear, constant = first * d + b, 2 * first * c - depth * d, 4 * depth * c
    far = jnp.abs(linear) + jnp.sqrt(linear * linear + square * constant)
    return jnp.where(linear > 0, constant, far) / jnp.where(linear > 0, far, square)


def sum_by_ratios(
    ratio: Callable[[Array, Array], Array],
    function: Function,
    lengths: Sequence[Array],
    size: int,
    widest: float,
    skip: Array | bool = False,
) -> tuple[tuple[Array, ...], Array]:
    """The sums of w(t) `function(t)` over t != 0, and where the limit on terms cut them short.

    t goes up to the first of the `lengths`, and down by the second if there is one. w(0) is 1, and
    a step out to the distance k multiplies w by `ratio(sign, k)`. A side ends once its rest is
    under a quarter of an ulp of the first sum, if w falls by e at least every `widest` terms.
    The elements to `skip` take no rounds, and their sums mean nothing.
    """
    # Jitted, so that the two layouts share their traces.
    series = _Series(jax.jit(ratio), jax.jit(function), lengths, size, widest, skip)
    return lax.platform_dependent(cpu=series.side_after_side, default=series.side_by_side)


class _Series(NamedTuple):
    """The arguments of `sum_by_ratios`, and its loop for each platform."""

    ratio: Callable[[Array, Array], Array]
    function: Function
    lengths: Sequence[Array]
    size: int
    widest: float
    skip: Array | bool

    def first_weight(self, last: Array) -> Array:
        return jnp.where(self.skip | ~(last > 0), 0, jnp.ones_like(last))

    def kept(self, weight: Array, remains: Array, total: Array) -> Array:
        """The weight of a side that goes on, and 0 for one that has ended."""
        return jnp.where(remains & (weight > eps(weight) / (4 * self.widest) * total), weight, 0)

    def signs(self) -> Array:
        return jnp.array([1, -1][: len(self.lengths)], self.lengths[0].dtype)

    def side_after_side(self) -> tuple[Sums, Array]:
        """A CPU spends nothing on a side that has ended."""
        zero = jnp.zeros_like(self.lengths[0])
        steps = jnp.arange(1, _BLOCK + 1, dtype=zero.dtype).reshape(-1, *(1,) * zero.ndim)

        def side(state: tuple[Sums, Array], sign: Array) -> tuple[tuple[Sums, Array], None]:
            last = jnp.where(sign > 0, self.lengths[0], self.lengths[-1])

            def block(state: tuple[Array, Array, Sums]) -> tuple[Array, Array, Sums]:
                (done, weight, totals), weights = state, []
                # On an axis, each function is compiled once for the block.
                ratios = jax.vmap(self.ratio, (None, 0))(sign, done + steps)
                for i, ratio in enumerate(ratios):
                    weights.append(weight := jnp.where(done + i < last, weight * ratio, 0))
                values = jax.vmap(self.function)(sign * jnp.minimum(done + steps, last[None]))
                totals = tuple(
                    total + functools.reduce(jnp.add, map(jnp.multiply, weights, value))
                    for total, value in zip(totals, values, strict=True)
                )
                weight = self.kept(weight, done + _BLOCK < last, totals[0])
                weight, totals = stored_together((weight, totals))
                return done + _BLOCK, weight, totals

            _, weight, totals = lax.while_loop(
                lambda state: (state[1] > 0).any() & (state[0] < _MOST_TERMS),
                block,
                (jnp.zeros((), zero.dtype), self.first_weight(last), state[0]),
            )
            return (totals, state[1] + weight), None

        totals, weight = lax.scan(side, ((zero,) * self.size, zero), self.signs())[0]
        return totals, weight > 0

    def side_by_side(self) -> tuple[Sums, Array]:
        """An accelerator waits for the host after each round, so it needs few of them."""

        def add(state: tuple[Sums, Sums, Sums], _: Array) -> tuple[Any, None]:
            places, weights, totals = list(state[0]), list(state[1]), state[2]
            for i, (sign, last) in enumerate(zip(self.signs(), self.lengths, strict=True)):
                remains, places[i] = places[i] < last, jnp.minimum(places[i] + 1, last)
                weights[i] = jnp.where(remains, weights[i] * self.ratio(sign, places[i]), 0)
                values = self.function(sign * places[i])
                totals = tuple(a + weights[i] * b for a, b in zip(totals, values, strict=True))
            return (tuple(places), tuple(weights), totals), None

        def round_(state: tuple[Array, Sums, Sums]) -> tuple[Array, Sums, Sums]:
            places = tuple(jnp.minimum(state[0], last) for last in self.lengths)
            _, weights, totals = unrolled(add, (places, *state[1:]), np.arange(_ROUND))[0]
            done, sides = state[0] + _ROUND, zip(weights, self.lengths, strict=True)
            return done, tuple(self.kept(w, done < last, totals[0]) for w, last in sides), totals

        def goes_on(weights: Sums) -> Array:
            return functools.reduce(jnp.maximum, weights) > 0

        first = tuple(map(self.first_weight, self.lengths))
        state = jnp.zeros((), first[0].dtype), first, first_sums(first[0], self.size)
        state = lax.while_loop(
            lambda state: (goes_on(state[1]) & (state[0] < _MOST_TERMS)).any(), round_, state
        )
        return state[2], goes_on(state[1])
