"""Pieces of the standard normal law, from its hazard H(z) = z + K(z), the inverse Mills ratio.

K is a polynomial, so a difference of two values can be divided exactly, and a narrow piece loses
no digits. JAX's `erfcx` is slower, and has gaps where it returns 0.
"""

import functools
import math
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
    eps,
    lost_share,
    magnitude,
)
from jaxtrunc._special.polynomials import divided_difference, gauss_legendre, polynomial

# (z + 4) K(z) as a polynomial in (z - 4) / (z + 4), from tools/fit_special.py.
# Relative errors: 1e-8 and 3e-18, before the coefficients are rounded.
_PIVOT = 4.0
_COEFFICIENTS = {
    32: (
        1.8048571462981036, -1.1822046241429789, 0.40195769010831806, 0.06752187982072756,
        -0.13824093665061726, 0.03366548780634932, 0.03176037987325138, -0.020631906981829852,
        -0.004809514703228184, 0.00756417183880615, 0.0001664821478598143, -0.001957784053981846,
        7.7876236331603e-05, 0.00027366062810737054,
    ),
    64: (
        1.8048571559157687, -1.1822045015192797, 0.40195670380622955, 0.06751792792283068,
        -0.13822449147878, 0.033703667650866985, 0.031656527480185354, -0.020800454260411223,
        -0.004488589762056519, 0.007961410589393371, -0.00037358700177453233,
        -0.0024857883789549274, 0.0005948613625063603, 0.0006654779909271491,
        -0.00028931076982971715, -0.00015027442300501921, 0.00010493422423891218,
        2.5469702024756252e-05, -3.178949653759149e-05, -1.2487911397994464e-06,
        8.212553236835082e-06, -1.3642463133815834e-06, -1.772705616832066e-06,
        7.484869862649762e-07, 3.0053464883570656e-07, -2.3310819168053235e-07,
        -3.5124444535626896e-08, 4.4942053011308505e-08, 2.067956014344545e-09,
        -4.163517190974031e-09,
    ),
}  # fmt: skip
# No float holds the density this many sigma further out.
ENDLESS = 40.0
# The mean of a piece over which the log-density falls by under 1 takes a Gauss rule of this order.
_NARROW_NODES = {32: 5, 64: 9}


def excess(z: Array) -> Array:
    """K(z) = E[Z - z given Z > z], for z >= 0."""
    v = divide(1.0, z + _PIVOT)
    return v * polynomial(_COEFFICIENTS[bits(z)], 1 - 2 * _PIVOT * v)


def excess_and_drop(z: Any, step: Array) -> tuple[Any, Array]:
    """K(z) and K(z) - K(z + step), from a divided difference."""
    here = 1 / (z + _PIVOT) if isinstance(z, float) else divide(1.0, z + _PIVOT)
    there = divide(1.0, z + step + _PIVOT)
    y, other = 1 - 2 * _PIVOT * here, 1 - 2 * _PIVOT * there
    between = functools.partial(divided_difference, _COEFFICIENTS[bits(step)])
    if isinstance(z, float):  # this order makes no new constants, and a GPU's kernel holds only 96
        value, quotient = between(y, y)[0], between(other, y)[1]
    else:
        value, quotient = between(y, other)
    return here * value, step * ((here * there) * (value - (2 * _PIVOT * there) * quotient))


def normal_tails(z: Array) -> tuple[Array, Array]:
    """log P(Z <= z) and log P(Z > z)."""
    size = magnitude(z)
    return both_tails(z < 0, -(size / 2) * size - jnp.log(size + excess(size)) - LOG_2PI / 2)


def _cdf_rest(a: Array) -> tuple[Array, Array, Array]:
    """Φ(a) over exp(-min(a, 0)² / 2); φ(a) over the same; and K(|a|)."""
    size, top = magnitude(a), math.exp(-LOG_2PI / 2)
    k, height = excess(size), top * jnp.exp(-(jnp.where(a < 0, 0, capped(a, ENDLESS)) ** 2) / 2)
    tail = divide(height, size + k)
    return jnp.where(a < 0, tail, 1 - tail), height, k


@jax.custom_jvp
def log_cdf_rest(a: Array) -> Array:
    """log Φ(a) + min(a, 0)² / 2, which changes slowly."""
    return jnp.log(_cdf_rest(a)[0])


log_cdf_rest.defjvps(lambda slope, _, a: slope * jnp.where(a < 0, *reversed_hazard(a)[::-1]))


def reversed_hazard(a: Array) -> tuple[Array, Array]:
    """φ(a) / Φ(a), and that plus a."""
    cdf, height, k = _cdf_rest(a)
    hazard = divide(height, cdf)
    return hazard, jnp.where(a < 0, k, hazard + a)


def half_line_crps(a: Array, z: Array, step: Array) -> Array:
    """The score at z = a + `step` of the law beyond a: E|Z - z| less half the mean difference.

    This is the formula of Thorarinsdottir and Gneiting (2010), in terms that do not cancel.
    """
    far, a = a > 0, jnp.where(a < -ENDLESS, -ENDLESS, a)
    (mass, height, k), (wide, _, other_k) = _cdf_rest(-a), _cdf_rest(-(2**0.5) * a)
    hazard, (rest, top, own_k) = divide(height, mass), _cdf_rest(-z)
    fall = jnp.where(far, step * (a + step / 2), jnp.where(z > 0, z * z / 2, 0))
    beyond = jnp.exp(-capped(fall, ENDLESS**2)) * divide(
        jnp.where(z > 0, rest * own_k, top - z * rest), mass
    )
    near = z - wide / (math.pi**0.5 * mass * mass)
    half_gap = hazard * divide(2**0.5 * k - other_k, 2**0.5 * a + other_k)
    return jnp.where(far, step - k - half_gap, near) + 2 * beyond


def mills_pair(z: Array, step: Array) -> tuple[Array, Array, Array]:
    """The Mills ratios at z and z + step, and their difference over their product."""
    start, drop = excess_and_drop(z, step)
    return divide(1.0, z + start), divide(1.0, z + start + (step - drop)), step - drop


class NormalPiece(NamedTuple):
    """The law between z >= 0 and z + length. Masses are over the density at z."""

    mass: Array
    mean: Array  # of Z - z. Its error is some ulp of K(z), which is much if the piece is narrow.
    lost: Array  # 1 - `height`
    height: Array  # the density at the far end

    @classmethod
    def of(cls, z: Any, length: Array) -> "NormalPiece":
        """z may be the Python float 0, which saves half the work."""
        length = capped(length, ENDLESS)
        start, drop = excess_and_drop(z, length)
        hazard, rise, fall = z + start, length - drop, length * (z + length / 2)
        lost, height = lost_share(fall), jnp.exp(-fall)
        gain = divide(rise, hazard)
        ratio = divide(1.0, hazard + rise)
        moment = start * gain + drop + lost * (start - drop) - height * length
        mean = divide(moment, jnp.where(length == 0, 1, gain + lost))
        return cls((gain + lost) * ratio, mean, lost, height)


@jax.custom_jvp
def normal_mass(z: Array, length: Array) -> Array:
    """P(z < Z < z + length) over the density at z, for z >= 0."""
    return NormalPiece.of(z, length).mass


@normal_mass.defjvp
def _normal_mass_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    piece = NormalPiece.of(*primals)
    return piece.mass, piece.height * tangents[1] - piece.mass * (piece.mean * tangents[0])


@jax.custom_jvp
def central_mass(length: Array) -> Array:
    """`normal_mass` at z = 0."""
    return NormalPiece.of(0.0, length).mass


central_mass.defjvps(lambda slope, _, length: slope * jnp.exp(-(capped(length, ENDLESS) ** 2) / 2))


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
        first, second = NormalPiece.of(self.z, self.outward), NormalPiece.of(0.0, self.back)
        # The first moment about 0 is a difference of the densities at the ends.
        central = divide(first.lost - second.lost, first.mass + second.mass)
        # Where the density is level, those differences could underflow.
        level = jnp.maximum(self.outward, self.back) < eps(central)
        central, length = jnp.where(level, (self.outward - self.back) / 2, central), self.outward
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
