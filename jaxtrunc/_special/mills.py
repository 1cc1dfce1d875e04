"""The Mills ratio of the normal law. JAX's `erfcx` is slower, and has gaps where it returns 0."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._special.elementary import bits, divide, polynomial

# (z + 4) * ratio as a polynomial in (z - 4) / (z + 4), from tools/fit_special.py.
# Relative errors: 3e-8 and 9e-18.
_PIVOT = 4.0
_COEFFICIENTS = {
    32: (
        1.8932190293035596,
        -1.5237704878923959,
        0.9704113773079335,
        -0.4675507231605029,
        0.15137651357465626,
        -0.01883923318150605,
        -0.00867826293485597,
        0.0039318473062780164,
        0.0002826505851090906,
        -0.0003997512611704511,
        1.701735535191725e-05,
    ),
    64: (
        1.8932190633084853,
        -1.5237709108199833,
        0.9704095548675851,
        -0.4675409629983447,
        0.15139176231260382,
        -0.018900450861388782,
        -0.00872229527731961,
        0.004087855677283108,
        0.00033424464629755587,
        -0.0005792692782593793,
        -4.783438133340325e-06,
        8.809562274861383e-05,
        1.7970332629999917e-06,
        -1.4842991711601648e-05,
        -1.580296016565432e-06,
        2.5682615604071585e-06,
        6.854128749065614e-07,
        -3.9993855145328355e-07,
        -2.2032994376035931e-07,
        4.4338616786526506e-08,
        5.5443260103282134e-08,
        -1.3146907166320153e-09,
        -1.001680249944258e-08,
        -3.2827951086196864e-10,
        9.648464190304242e-10,
    ),
}
# An integral over which the log-density falls by less than this takes a power series.
# Above it, the difference of two Mills ratios loses under 4 bits.
_NARROW_FALL = 0.1
_NARROW_TERMS = {32: 9, 64: 19}
# No float holds the density this many sigma further out.
_ENDLESS = 40.0


def mills_ratio(z: Array) -> Array:
    """P(Z > z) over the density at z, for z >= 0."""
    w = divide(1.0, z + _PIVOT)
    return w * polynomial(_COEFFICIENTS[bits(z)], 1 - 2 * _PIVOT * w)


def _fall(z: Array, length: Array) -> tuple[Array, Array, Array]:
    """`length` or 0 if it is endless, the fall of the log-density over it, and exp(-fall)."""
    endless = length > _ENDLESS
    length = jnp.where(endless, 0, length)
    fall = length * (z + length / 2)
    return length, jnp.where(endless, jnp.inf, fall), jnp.where(endless, 0, jnp.exp(-fall))


def _mass(z: Array, length: Array) -> Array:
    length, fall, height = _fall(z, length)
    narrow = fall < _NARROW_FALL
    width = jnp.where(narrow, length, 0)
    # Taylor terms of the integrand, which obey the recurrence of Hermite's polynomials.
    linear, square = z * width, width * width
    terms = [jnp.ones_like(width), -linear]
    for k in range(2, _NARROW_TERMS[bits(z)]):
        terms.append((linear * terms[-1] + square * terms[-2]) * (-1 / k))
    series = sum(term * (1 / (k + 1)) for k, term in reversed(list(enumerate(terms))))
    z = jnp.where(narrow, 0, z)
    return jnp.where(narrow, width * series, mills_ratio(z) - height * mills_ratio(z + length))


@jax.custom_jvp
def normal_mass(z: Array, length: Array) -> Array:
    """P(z < Z < z + length) over the density at z, for z >= 0."""
    return _mass(z, length)


@normal_mass.defjvp
def _normal_mass_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Two partial derivatives are all that reverse mode then has to store.
    z, length = primals
    mass, by_z = jax.jvp(lambda z: _mass(z, length), (z,), (jnp.ones_like(z),))
    return mass, by_z * tangents[0] + _fall(z, length)[2] * tangents[1]
