"""The standard normal's quantile within an interval, as a step from its densest point or an end.

With w = √(-2 log P(Z > z)), the lag w - z is a rational function of w. So a step in z is the step
in w times a divided difference. That needs no iteration, and a short step keeps its digits.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._special.elementary import ENDLESS_FALL, bits, capped, divide, lost_share
from jaxtrunc._special.logarithms import log_of_floats, log_quotient
from jaxtrunc._special.mills import ENDLESS, Span, excess_and_drop
from jaxtrunc._special.polynomials import divided_difference

# The lag's numerator and denominator, from tools/fit_special.py. They give the slope dz/dw to 3e-8
# and 2e-15.
_LAG = {
    32: (
        (
            3.340096003436524, 14.427595808144094, 10.742968542079385, 1.9830310978866037,
            0.08471561050094457, 0.0007031316485328734, 6.649878991892311e-07,
        ),
        (
            1.0, 7.548916403973846, 10.532249455140752, 4.438339927057271, 0.5365326672122153,
            0.016444593189282625, 0.00010106169286894646, 6.77316908535453e-08,
        ),
    ),
    64: (
        (
            4.155347680128006, 136.96931133839192, 988.6796167591812, 2472.0557553424105,
            2602.5564115371085, 1354.0043433568753, 410.128685088827, 72.18766394495408,
            6.955776260205893, 0.356469527958622, 0.00964566151991446, 0.00013717970360800822,
            1.0153073649973913e-06, 3.842366191236522e-09, 7.243212917478035e-12,
            6.56385514036611e-15, 2.7293505175598124e-18, 4.900916290238423e-22,
            3.506337248781837e-26, 8.943556594271468e-31, 6.897286609158094e-36,
            1.2188480836008327e-41, 2.682389576002143e-48,
        ),
        (
            1.0, 44.815587154108265, 425.45838403912416, 1429.0434076232905, 2093.5250390374454,
            1530.2748313351328, 629.6662261564009, 156.98653887685393, 22.904967309329024,
            1.858800256858271, 0.08187383260493782, 0.0019382165213584171, 2.4448203223317806e-05,
            1.6211931944536758e-07, 5.537542320744216e-10, 9.47149031618264e-13,
            7.815724419064419e-16, 2.96554335207731e-19, 4.862167746502723e-23,
            3.172824406116269e-27, 7.356080833832121e-32, 5.118138263210404e-37,
            8.026512213309952e-43, 1.4925105546963076e-49,
        ),
    ),
}  # fmt: skip
# Beyond this z the lag's slope is under an ulp.
_STRAIGHT = {32: 2e4, 64: 1e9}
# A factor on both polynomials that keeps their squares in range up to there.
_LAG_UNIT = {32: 2.0**-40, 64: 2.0**-260}


class _Split(NamedTuple):
    """The tail beyond z, parted at z + length."""

    inside: Array  # the shares of its two parts
    beyond: Array
    hazard: Array  # H(z), with no derivatives
    rise: Array  # H(z + length) - H(z), with none either

    @classmethod
    def of(cls, z: Any, length: Array) -> "_Split":
        endless, length = length == jnp.inf, capped(length, ENDLESS)
        start, drop = excess_and_drop(z, length)
        hazard, rise, fall = z + start, length - drop, length * (z + length / 2)
        ratio = divide(1.0, hazard + rise)
        inside = (rise + lost_share(fall) * hazard) * ratio
        beyond = (jnp.exp(-capped(fall, ENDLESS_FALL)) * hazard) * ratio
        # For a bound that is absent, this lets the compiler drop all but the hazard.
        inside, beyond = jnp.where(endless, 1, inside), jnp.where(endless, 0, beyond)
        return cls(inside, beyond, hazard + jnp.zeros_like(rise), jnp.where(endless, 0, rise))


@jax.custom_jvp
def _split(z: Array, length: Array) -> _Split:
    return _Split.of(z, length)


@jax.custom_jvp
def _central_split(length: Array) -> _Split:
    return _Split.of(0.0, length)


def _moved_split(z: Any, length: Array, dz: Any, d_length: Array) -> tuple[_Split, _Split]:
    split = _Split.of(z, length)
    d_length = jnp.where(length > ENDLESS, 0, d_length)
    gain = split.beyond * (split.rise * dz + (split.hazard + split.rise) * d_length)
    return split, _Split(gain, -gain, jnp.zeros_like(gain), jnp.zeros_like(gain))


_split.defjvp(lambda primals, tangents: _moved_split(*primals, *tangents))
_central_split.defjvp(lambda primals, tangents: _moved_split(0.0, primals[0], 0.0, tangents[0]))


def normal_quantile(span: Span, p: Array, q: Array) -> tuple[Array, Array]:
    """The point with probability p on the side of `span.back`, and q on the other.

    Returns where it is measured from (-1 the end `back`, 0 z, 1 the end `outward`), and the step
    outward from there.
    """
    # In units of the whole tail beyond z, so that nothing underflows.
    out, back = _split(span.z, span.outward), _central_split(span.back)
    total = out.inside + back.inside
    inner = jnp.where(p < q, p * total - back.inside, out.inside - q * total)
    onward = inner >= 0
    inner, outer = jnp.where(onward, inner, -inner), jnp.where(onward, q, p) * total
    beyond = jnp.where(onward, out.beyond, back.beyond)
    # Next to an end, a step from there has digits that one from z lacks.
    from_end = (outer < inner) & (outer < beyond / 2)
    start = span.z + jnp.where(from_end, jnp.where(onward, span.outward, span.back), 0)
    hazard = out.hazard + jnp.where(from_end, jnp.where(onward, out.rise, back.rise), 0)
    top, change = jnp.where(from_end, beyond, 1), jnp.where(from_end, -outer, inner)
    step = _step(start, hazard, top, outer + beyond, change)
    sign = jnp.where(onward, 1, -jnp.ones_like(step))
    return jnp.where(from_end, sign, 0), jnp.where(onward, step, -step)


@jax.custom_jvp
def _step(z: Array, hazard: Array, here: Array, there: Array, difference: Array) -> Array:
    """The t at which P(Z > z + t) / P(Z > z) is `there` / `here`. z + t must be >= 0."""
    depth, near = -log_of_floats(there, here, -difference), capped(z, _STRAIGHT[bits(z)])
    height = jnp.full_like(hazard, 1 / math.sqrt(2 * math.pi))
    square = near * near + 2 * log_of_floats(capped(hazard, _STRAIGHT[bits(z)]), height, hazard)
    first, last = jnp.sqrt(square), jnp.sqrt(square + 2 * depth)
    (top, d_top), (bottom, d_bottom) = (
        divided_difference([c * _LAG_UNIT[bits(z)] for c in part], first, last)
        for part in _LAG[bits(z)]
    )
    step = depth / ((first / 2 + (z - near)) + last / 2)
    lag = (d_top * bottom - top * d_bottom) / (bottom * bottom + step * (bottom * d_bottom))
    return step - step * lag


@_step.defjvp
def _step_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    z, t = primals[0], _step(*primals)
    d_depth = jax.jvp(log_quotient, primals[2:], tangents[2:])[1]
    start, drop = excess_and_drop(z, t)
    ratio = divide(1.0, z + start + (t - drop))
    return t, ratio * d_depth - ((t - drop) * ratio) * tangents[0]
