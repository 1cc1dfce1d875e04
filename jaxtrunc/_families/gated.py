"""Densities that have a factor Φ(a), where the gate a is linear in z."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._families.base import summary
from jaxtrunc._families.builtin import LocationScale
from jaxtrunc._special.kernels import quadratic_reach

# Newton steps from a guess that put the peak within the root of an ulp.
NEWTON_STEPS = {32: 2, 64: 3}
# Φ grows as exp(y² / 2) along the imaginary axis, and harms a Gauss rule from about here.
_GATE_HEIGHT = 4.5


class Gated(LocationScale):
    """A law that is log-concave in z, and bends sharply where its gate closes."""

    def gate(self, z: Array) -> tuple[Array, Array]:
        """a, and its slope."""
        raise NotImplementedError

    def standard_mode(self, steps: int = 0) -> Array:
        """The z of the peak, after this many more steps than an anchor needs."""
        raise NotImplementedError

    def closing_reach(self, z: Array, slope: Array, curvature: Array, most: Array) -> Array:
        """The `reach` towards the closed gate, past which the curvature is the `most`."""
        a, speed = self.gate(z)
        past = jnp.maximum(a, 0) / jnp.abs(speed) + quadratic_reach(slope, most)
        return jnp.fmin(quadratic_reach(slope, curvature), past)

    def peak(self, low: Array, high: Array) -> Array:
        return self.loc + self.scale * lax.stop_gradient(self).standard_mode()

    def singularities(self, anchor: Array) -> Sequence[tuple[Array, Array]]:
        a, speed = self.gate(self.standardize(anchor))
        return [(-a / speed, _GATE_HEIGHT / jnp.abs(speed))]

    @summary
    def mode(self) -> Array:
        return self.loc + self.scale * self.standard_mode(1)


def closed_part(a: Array, step: Array) -> Array:
    """min(a + step, 0) - min(a, 0), with all its digits."""
    ends_closed = a + step < 0
    return jnp.where(a < 0, jnp.where(ends_closed, step, -a), jnp.where(ends_closed, a + step, 0))
