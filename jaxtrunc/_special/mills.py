"""Pieces of the standard normal law, from its hazard H(z) = z + K(z), the inverse Mills ratio.

K is a polynomial, so a difference of two values can be divided exactly, and a narrow piece loses
no digits. JAX's `erfcx` is slower, and has gaps where it returns 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._special.elementary import (
    LOG_2PI,
    bits,
    both_tails,
    capped,
    divide,
    log_quotient,
    lost_share,
    magnitude,
    polynomial,
)
from jaxtrunc._special.legendre import gauss_legendre

# (z + 4) K(z) as a polynomial in (z - 4) / (z + 4), from tools/fit_special.py.
# Relative errors: 1e-8 and 3e-18, before the coefficients are rounded.
_PIVOT = 4.0
_COEFFICIENTS = {
    32: (
        1.8048571462981036,
        -1.1822046241429789,
        0.40195769010831806,
        0.06752187982072756,
        -0.13824093665061726,
        0.03366548780634932,
        0.03176037987325138,
        -0.020631906981829852,
        -0.004809514703228184,
        0.00756417183880615,
        0.0001664821478598143,
        -0.001957784053981846,
        7.7876236331603e-05,
        0.00027366062810737054,
    ),
    64: (
        1.8048571559157687,
        -1.1822045015192797,
        0.40195670380622955,
        0.06751792792283068,
        -0.13822449147878,
        0.033703667650866985,
        0.031656527480185354,
        -0.020800454260411223,
        -0.004488589762056519,
        0.007961410589393371,
        -0.00037358700177453233,
        -0.0024857883789549274,
        0.0005948613625063603,
        0.0006654779909271491,
        -0.00028931076982971715,
        -0.00015027442300501921,
        0.00010493422423891218,
        2.5469702024756252e-05,
        -3.178949653759149e-05,
        -1.2487911397994464e-06,
        8.212553236835082e-06,
        -1.3642463133815834e-06,
        -1.772705616832066e-06,
        7.484869862649762e-07,
        3.0053464883570656e-07,
        -2.3310819168053235e-07,
        -3.5124444535626896e-08,
        4.4942053011308505e-08,
        2.067956014344545e-09,
        -4.163517190974031e-09,
    ),
}
# No float holds the density this many sigma further out.
_ENDLESS = 40.0
# The mean of a piece over which the log-density falls by under 1 takes a Gauss rule of this order.
_NARROW_NODES = {32: 5, 64: 9}
# Halley steps from a guess that is within 0.1%. Each cubes the error.
_HALLEY_STEPS = {32: 1, 64: 2}


def excess(z: Array) -> Array:
    """K(z) = E[Z - z given Z > z], for z >= 0."""
    v = divide(1.0, z + _PIVOT)
    return v * polynomial(_COEFFICIENTS[bits(z)], 1 - 2 * _PIVOT * v)


def _excess_and_drop(z: Any, step: Array) -> tuple[Any, Array]:
    """K(z) and K(z) - K(z + step), by Horner's scheme for a divided difference."""
    here = 1 / (z + _PIVOT) if isinstance(z, float) else divide(1.0, z + _PIVOT)
    there = divide(1.0, z + step + _PIVOT)
    y, other = 1 - 2 * _PIVOT * here, 1 - 2 * _PIVOT * there
    # Even and odd powers apart: two chains of half the length keep a processor twice as busy.
    (even, even_quotient), (odd, odd_quotient) = (
        _value_and_quotient(_COEFFICIENTS[bits(step)][first::2], y * y, other * other)
        for first in (0, 1)
    )
    value, quotient = even + y * odd, odd + (y + other) * (even_quotient + other * odd_quotient)
    return here * value, step * here * there * (value - 2 * _PIVOT * there * quotient)


def _value_and_quotient(coefficients: tuple[float, ...], x: Any, other: Array) -> tuple[Any, Any]:
    """P(x) and (P(x) - P(other)) / (x - other)."""
    value: Any = coefficients[-1] * x + coefficients[-2]
    quotient: Any = coefficients[-1]
    for coefficient in coefficients[-3::-1]:
        quotient, value = quotient * other + value, value * x + coefficient
    return value, quotient


def normal_tails(z: Array) -> tuple[Array, Array]:
    """log P(Z <= z) and log P(Z > z)."""
    size = magnitude(z)
    return both_tails(z < 0, -(size / 2) * size - jnp.log(size + excess(size)) - LOG_2PI / 2)


def mills_pair(z: Array, step: Array) -> tuple[Array, Array, Array]:
    """The Mills ratios at z and z + step, and their difference over their product."""
    start, drop = _excess_and_drop(z, step)
    return divide(1.0, z + start), divide(1.0, z + start + (step - drop)), step - drop


class Piece(NamedTuple):
    """The law between z >= 0 and z + length. Masses are over the density at z."""

    mass: Array
    mean: Array  # of Z - z. Its error is some ulp of K(z), which is much if the piece is narrow.
    hazard: Array  # H(z)
    rise: Array  # H(z + length) - H(z)
    lost: Array  # 1 - `height`
    height: Array  # the density at the far end
    beyond: Array  # the mass beyond the far end

    @classmethod
    def of(cls, z: Any, length: Array) -> "Piece":
        """z may be the Python float 0, which saves half the work."""
        length = capped(length, _ENDLESS)
        start, drop = _excess_and_drop(z, length)
        hazard, rise, fall = z + start, length - drop, length * (z + length / 2)
        lost, height = lost_share(fall), jnp.exp(-fall)
        gain = divide(rise, hazard)
        ratio = divide(1.0, hazard + rise)
        moment = start * gain + drop + lost * (start - drop) - height * length
        mean = divide(moment, jnp.where(length == 0, 1, gain + lost))
        return cls((gain + lost) * ratio, mean, hazard, rise, lost, height, height * ratio)


@jax.custom_jvp
def normal_mass(z: Array, length: Array) -> Array:
    """P(z < Z < z + length) over the density at z, for z >= 0."""
    return Piece.of(z, length).mass


@normal_mass.defjvp
def _normal_mass_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    piece = Piece.of(*primals)
    return piece.mass, piece.height * tangents[1] - piece.mass * (piece.mean * tangents[0])


@jax.custom_jvp
def central_mass(length: Array) -> Array:
    """`normal_mass` at z = 0."""
    return Piece.of(0.0, length).mass


central_mass.defjvps(lambda slope, _, length: slope * jnp.exp(-(capped(length, _ENDLESS) ** 2) / 2))


class Span(NamedTuple):
    """An interval seen from its densest point z >= 0: `outward` from 0, and `back` if z = 0."""

    z: Array
    outward: Array
    back: Array

    def mass(self) -> Array:
        """The mass over the density at z."""
        return normal_mass(self.z, self.outward) + central_mass(self.back)

    def mean(self) -> Array:
        """E[Z] - z."""
        first, second = Piece.of(self.z, self.outward), Piece.of(0.0, self.back)
        # The first moment about 0 is a difference of the densities at the ends.
        central = divide(first.lost - second.lost, first.mass + second.mass)
        length = self.outward
        mass = moment = jnp.zeros_like(length)
        for node, weight in zip(
            *(x.tolist() for x in gauss_legendre(_NARROW_NODES[bits(length)])), strict=True
        ):
            density = jnp.exp(-(node * length) * (self.z + node * length / 2))
            mass, moment = mass + weight * density, moment + (weight * node) * density
        narrow = length * (self.z + length / 2) < 1
        return jnp.where(
            self.z == 0, central, jnp.where(narrow, length * (moment / mass), first.mean)
        )

    def quantile(self, p: Array, q: Array) -> tuple[Array, Array]:
        """The point with probability p on the side of `back`, and q on the other.

        Returns where it is measured from (-1 the end `back`, 0 z, 1 the end `outward`), and the
        step outward from there.
        """
        # In units of the whole tail beyond z, so that nothing underflows.
        (out, past), (back, before) = _shares(self.z, self.outward), _central_shares(self.back)
        total = out + back
        inner = jnp.where(p < q, p * total - back, out - q * total)
        onward = inner >= 0
        sign = jnp.where(onward, 1, -jnp.ones_like(inner))
        inner, outer = sign * inner, jnp.where(onward, q, p) * total
        beyond = jnp.where(onward, past, before)
        # Next to an end, a step from there has digits that one from z lacks.
        from_end = (outer < inner) & (outer < beyond / 2)
        top, change = jnp.where(from_end, beyond, 1), jnp.where(from_end, -outer, inner)
        depth = log_quotient(top, outer + beyond, change)
        start = jnp.where(from_end, self.z + jnp.where(onward, self.outward, self.back), self.z)
        return jnp.where(from_end, sign, 0), sign * _step_to_depth(start, depth)

    def rough_quantile(self, p: Array, q: Array, *, store: Callable[[Array], Array]) -> Array:
        """That point less z, to a few ulp of the tail's scale rather than of its step.

        It takes half the time if `store` ends a kernel, as a CPU overlaps short ones better.
        """
        z, start = self.z, store(excess(self.z))
        past = store(_share_beyond(z, start, self.outward))
        before = store(_share_beyond(0.0, excess(jnp.zeros((), z.dtype)), self.back))
        total = (1 - past) + (1 - before)
        onward, back = past + q * total, before + p * total
        depth = store(-jnp.log(capped(jnp.minimum(onward, back), 1)))
        t = store(_first_guess(z, start, depth))
        for _ in range(_HALLEY_STEPS[bits(z)]):
            drop = start - store(excess(z + t))
            growth = store(jnp.log(1 + (t - drop) / (z + start)))
            t = store(_halley(z, start, t, drop, growth - depth))
        return jnp.where(onward <= back, t, -t)


def _share_beyond(z: Any, start: Array, length: Array) -> Array:
    """P(Z > z + length given Z > z). `start` is K(z)."""
    length = capped(length, _ENDLESS)
    return jnp.exp(-length * (z + length / 2)) * (z + start) / (z + length + excess(z + length))


def _split(z: Any, length: Array) -> tuple[tuple[Array, Array], Array, Array]:
    """The shares of the tail beyond z before and after z + length; H(z); and its rise there."""
    piece = Piece.of(z, length)
    return (piece.mass * piece.hazard, piece.beyond * piece.hazard), piece.hazard, piece.rise


@jax.custom_jvp
def _shares(z: Array, length: Array) -> tuple[Array, Array]:
    return _split(z, length)[0]


@jax.custom_jvp
def _central_shares(length: Array) -> tuple[Array, Array]:
    return _split(0.0, length)[0]


def _moved_shares(z: Any, length: Array, dz: Any, d_length: Array) -> tuple[Any, Any]:
    shares, hazard, rise = _split(z, length)
    d_length = jnp.where(length > _ENDLESS, 0, d_length)
    gain = shares[1] * (rise * dz + (hazard + rise) * d_length)
    return shares, (gain, -gain)


_shares.defjvp(lambda primals, tangents: _moved_shares(*primals, *tangents))
_central_shares.defjvp(lambda primals, tangents: _moved_shares(0.0, primals[0], 0.0, tangents[0]))


@jax.custom_jvp
def _step_to_depth(z: Array, depth: Array) -> Array:
    """The t at which log P(Z > z + t) is `depth` below log P(Z > z). z + t must be >= 0."""
    start = _excess_and_drop(z, z)[0]  # not `excess`, so that the steps below share it
    ratio = divide(1.0, z + start)
    t = _first_guess(z, start, depth)
    for _ in range(_HALLEY_STEPS[bits(z)]):
        drop = _excess_and_drop(z, t)[1]
        t = _halley(z, start, t, drop, jnp.log1p((t - drop) * ratio) - depth)
    return t


def _first_guess(z: Array, start: Array, depth: Array) -> Array:
    """`start` is K(z)."""
    ratio = divide(1.0, z + start)
    level = 2 * depth * ratio

    def divisor(curvature: Array | float) -> Array:
        """`level` over the root of H t + curvature t² / 2 = depth."""
        return 1 + jnp.sqrt(1 + curvature * (level * ratio))

    # The curvature goes from H K at z to 1 far beyond. The constants are a minimax fit.
    bend, share = (z + start) * start, divide(level, level + (4.11 + 0.641 * z) * divisor(1.0))
    return divide(level, divisor(bend + (1 - bend) * share))


def _halley(z: Array, start: Array, t: Array, drop: Array, rest: Array) -> Array:
    """A better t. `drop` is K(z) - K(z + t), and `rest` is log(H(z + t) / H(z)) less the depth."""
    miss = t * (z + t / 2) + rest
    return t - divide(miss, (z + start) + (t - drop) - miss * (start - drop) / 2)


@_step_to_depth.defjvp
def _step_to_depth_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    z, t = primals[0], _step_to_depth(*primals)
    start, drop = _excess_and_drop(z, t)
    ratio = divide(1.0, z + start + (t - drop))
    return t, ratio * tangents[1] - ((t - drop) * ratio) * tangents[0]
