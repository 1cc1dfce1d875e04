"""The variance and entropy of a piece of the standard normal law, with no loop.

Beyond z, the moments of Z - z are products of the terms of Laplace's continued fraction:
the Mills ratio 1 / (z + K), then K = 1 / (z + J), then J. A wide piece is a difference of two such
tails. A narrow one takes a Gauss rule about its middle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._special.elementary import ENDLESS_FALL, bits, divide, log_vast
from jaxtrunc._special.mills import Span
from jaxtrunc._special.polynomials import gauss_legendre, polynomial

# (z + 4) J(z) as a polynomial in (z - 4) / (z + 4), from tools/fit_special.py.
# Relative errors: 4e-09 and 8e-19, before the coefficients are rounded.
_PIVOT = 4.0
_COEFFICIENTS = {
    32: (
        3.4598699475289614, -1.853592138724782, 0.14950043372798535, 0.4457416748669484,
        -0.15865466659789126, -0.1299918584057772, 0.08220252100113386, 0.04184067166356402,
        -0.03748287776449594, -0.014378033176730368, 0.014968471763122675, 0.004936514117839232,
        -0.004469957504232705, -0.0014097786495016603, 0.0006944092973044381,
        0.00022467406296294116,
    ),
    64: (
        3.459869934984946, -1.8535921784840346, 0.1495019949886726, 0.4457430557426813,
        -0.15868676443514, -0.1300072814099571, 0.08245715043116017, 0.041927799982670697,
        -0.03849638942661932, -0.014672896109109037, 0.01724281286211484, 0.0055695009956182725,
        -0.007509282312207407, -0.0022781354196623744, 0.0031827567642448828, 0.0009820413438526728,
        -0.0013096704317902452, -0.00043192356777283425, 0.0005219265214949739,
        0.0001878587300070331, -0.0002010812516800613, -7.886494578438467e-05,
        7.450199573245349e-05, 3.134754817609617e-05, -2.6003358584937126e-05,
        -1.1514475686294918e-05, 8.114308745784109e-06, 3.732934612323286e-06,
        -2.057139481663062e-06, -9.802499964243288e-07, 3.6224357911176436e-07,
        1.7933428085929057e-07, -3.2114187005582095e-08, -1.658089669955776e-08,
    ),
}  # fmt: skip
# A piece is narrow under this width, if the log-density also falls by less than this across it.
_WIDTH, _FALL = 2.0, 2.5
_NODES = {32: 8, 64: 12}


class Shape(NamedTuple):
    """The mean, variance and entropy of a piece, in some unit of length."""

    mean: Array
    variance: Array
    entropy: Array


def _beyond(z: Array, rate: Any) -> tuple[Array, Array, Array]:
    """The Mills ratio, K and J, each in units of 1 / `rate`."""
    v = divide(1.0, z + _PIVOT)
    top = polynomial(_COEFFICIENTS[bits(z)], 1 - 2 * _PIVOT * v)
    excess = divide(1.0, z + v * top)
    return divide(rate, z + excess), divide(rate, z + v * top), divide(rate, z + _PIVOT) * top


def _side(z: Array, length: Array, rate: Array) -> tuple[Array, Array, Array]:
    """The integrals of 1, t and t² up to z + `length`, over the density at z. t is in that unit."""
    held = length * (z + length / 2) < ENDLESS_FALL
    length = jnp.where(held, length, 0)
    height, step = jnp.where(held, jnp.exp(-length * (z + length / 2)), 0), length * rate
    (mass, k, j), (far, far_k, far_j) = _beyond(z, rate), _beyond(z + length, rate)
    far *= height
    second = far_k * far_j + step * (2 * far_k + step)
    return mass - far, mass * k - far * (far_k + step), mass * k * j - far * second


def wide_shape(span: Span) -> tuple[Shape, Array]:
    """That of (Z - z) times the second result, which has no derivatives."""
    z, rate = span.z, lax.stop_gradient(span.z + 1)
    outward = _side(z, span.outward, rate)
    back = _side(jnp.zeros((1,) * z.ndim, z.dtype), span.back, jnp.ones((), z.dtype))
    back = jax.tree.map(lambda x: jnp.where(z > 0, 0, x), back)
    mass = outward[0] + back[0]
    mean, square = divide(outward[1] - back[1], mass), divide(outward[2] + back[2], mass)
    fall = divide(z, rate) * mean + divide(divide(square, rate), rate) / 2
    return Shape(mean, square - mean * mean, log_vast(mass) + fall), rate


def narrow_shape(middle: Array, width: Array) -> tuple[Shape, Array]:
    """That of (Z - `middle`) / `width`, and whether the piece is narrow enough for it."""
    slope, curve = middle * width, width * width / 2
    mass = first = second = jnp.zeros_like(slope)
    nodes, weights = (x[: _NODES[bits(slope)] // 2] for x in gauss_legendre(_NODES[bits(slope)]))
    for step, weight in zip((0.5 - nodes).tolist(), weights.tolist(), strict=True):
        left, right = (jnp.exp(d * slope - step * step * curve) for d in (step, -step))
        mass, second = mass + weight * (left + right), second + weight * step**2 * (left + right)
        first += (weight * step) * (right - left)
    mean, square = first / mass, second / mass
    shape = Shape(mean, square - mean * mean, jnp.log(mass) + slope * mean + curve * square)
    return shape, (jnp.abs(slope) < _FALL) & (width < _WIDTH)
