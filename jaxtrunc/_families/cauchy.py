"""The Cauchy law."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Mass
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import by_step
from jaxtrunc._distributions.family import Family
from jaxtrunc._families.student_t import StudentT
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import (
    bits,
    both_tails,
    divide,
    eps,
    log_vast,
    lost_share,
    magnitude,
    not_below_zero,
)
from jaxtrunc._special.polynomials import polynomial

# Beyond `_FAR` scales, 1 + z² is z² and atan(1 / z) is 1 / z. Angles there are kept times `_BOOST`.
_FAR, _BOOST = {32: 1e6, 64: 1e50}, {32: 2.0**64, 64: 2.0**512}
# Taylor terms that leave under half an ulp.
_SINE_TERMS = {32: 7, 64: 11}


class Cauchy(StudentT):
    """The Cauchy law, with density proportional to 1 / (1 + z²), z = (x - loc) / scale.

    Args:
        loc: The median.
        scale: The positive unit of z.

    Examples:
        >>> print(f"{jt.Truncated(jt.Cauchy(), low=1e9).median():.4g}")
        2e+09
    """

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        Family.__init__(self, loc=loc, scale=scale)

    @property
    def df(self) -> Array:
        """It is Student's t with one degree of freedom."""
        return jnp.ones((), self.dtype)

    def integral(self, anchor: Array, start: Array, direction: Array, length: Array) -> Array:
        sinh, cosh = self.coordinate().sinh_cosh(anchor)
        growth = cosh + not_below_zero(direction * sinh)
        return _piece(divide(jnp.exp(-direction * start), growth), length)

    def _angle(self, low: Array, high: Array, boost: Array | float = 1.0) -> Array:
        """atan b - atan a = atan2(b - a, 1 + a b). Only a tiny one may have a `boost`."""
        (a, size_a), (b, size_b) = (_direction(self._standardize(x)) for x in (low, high))
        width = self._standard_step(low, high)
        small, large = select(size_a < size_b, (size_a, size_b), (size_b, size_a))
        finite = divide(width, large) * divide(boost, small)
        sine = jnp.where(
            width < jnp.inf, finite, b * _over(boost, size_a) - a * _over(boost, size_b)
        )
        cosine = a * b + _over(1.0, size_a) * _over(1.0, size_b)
        # XLA's atan2 takes ten times as long as its atan.
        steep = sine > jnp.abs(cosine)
        turn = jnp.arctan(divide(*select(steep, (-cosine, sine), (sine, cosine))))
        turn += jnp.where(steep, math.pi / 2, jnp.where(cosine < 0, math.pi, jnp.zeros_like(turn)))
        return jnp.where(boost > 1, sine, turn)

    def _tails_route(self, x: Array) -> tuple[Array, Array]:
        z = self._standardize(x)
        size, far = magnitude(z), jnp.abs(z) > _FAR[bits(z)]
        # Far out the angle is 1 / |z|, whose derivative would underflow.
        log_angle = log_vast(jnp.where(far, size, _arccot(size)))
        return both_tails(z < 0, jnp.where(far, -log_angle, log_angle) - math.log(math.pi))

    def mass_route(self, low: Array, high: Array) -> Mass:
        # The law is uniform in the angle. Far out that would underflow, and its derivatives sooner.
        far = jnp.abs(self._standardize(self._densest(low, high))) > _FAR[bits(low)]
        boost = jnp.where(far, _BOOST[bits(low)], jnp.ones_like(far, low.dtype))
        log_boost = jnp.where(far, math.log(_BOOST[bits(low)]), jnp.zeros_like(boost))

        def log_stretch(x: Array) -> Array:
            z = magnitude(self._standardize(x))
            vast = z > _FAR[bits(z)]
            return jnp.log(self.scale) + jnp.where(vast, 2, 1) * log_vast(
                jnp.where(vast, z, 1 + z * z)
            )

        size = self._angle(low, high, boost)
        return Mass(-math.log(math.pi) - log_boost, size, lambda x: log_boost, log_stretch)

    def _quantile_step(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        # Far out the scale has no effect, and a larger one keeps the angles' derivatives in range.
        least = lax.stop_gradient(jnp.abs(self._densest(low, high) - self.loc)) / _FAR[bits(p)]
        law = self._replace(scale=jnp.where(least > self.scale, least, self.scale))
        return law._quantile(low, high, p, q)

    _quantile_route = by_step

    def _quantile(self, low: Array, high: Array, p: Array, q: Array) -> tuple[Array, Array]:
        angle, lower = self._angle(low, high), p < q
        sign = jnp.where(lower, 1, -jnp.ones_like(p))
        # Mirrored, if need be, so that the point lies in the lower half.
        a, b = self._standardize(low), self._standardize(high)
        a, turn = jnp.where(lower, a, -b), jnp.where(lower, p, q) * angle
        near = (turn < 0.5) & (jnp.abs(a) * turn < 0.5)
        # Otherwise from the angle to the infinity on a's side, which is at most 3 π / 4.
        outer = _arccot(magnitude(a)) + jnp.where(a < 0, turn, -turn)
        turn = jnp.where(near, turn, outer)
        sine = _sine(jnp.where(turn > math.pi / 2, math.pi - turn, turn))
        cosine = _sine(math.pi / 2 - turn)
        from_end = sine + a * (a * sine), cosine - a * sine
        step = divide(*select(near, from_end, (jnp.where(a < 0, -cosine, cosine), sine)))
        return self._placed(low, high, jnp.where(near, -sign, 0), sign * step)


def _direction(z: Array) -> tuple[Array, Array]:
    """z / size, and size = max(|z|, 1), by which the vector (z, 1) is scaled."""
    large = jnp.abs(z) > 1
    return jnp.where(large, jnp.sign(z), z), jnp.where(large, magnitude(z), 1)


def _over(x: Array | float, size: Array) -> Array:
    return jnp.where(size == jnp.inf, 0, divide(x, size))


def _arccot(z: Array) -> Array:
    """The angle from z >= 0 to +inf."""
    turn = jnp.arctan(jnp.where(z > 1, _over(1.0, z), -z))
    return jnp.where(z > 1, turn, turn + math.pi / 2)


def _sine(x: Array) -> Array:
    """sin x for |x| <= π / 2. XLA's is not vectorised on a CPU."""
    terms = tuple((-1) ** i / math.factorial(2 * i + 1) for i in range(_SINE_TERMS[bits(x)]))
    return x * polynomial(terms, x * x)


@elementwise_jvp
def _piece(decay: Array, length: Array) -> Array:
    """The integral of cosh u / cosh(u + t) over 0 < t < `length`, for exp(-u) = `decay` <= 1."""
    lost = lost_share(length)
    share = lost / (1 + decay * decay * (1 - lost))
    tangent = decay * share
    ratio = jnp.where(tangent < eps(tangent), 1, divide(jnp.arctan(tangent), tangent))
    return (1 + decay * decay) * share * ratio
