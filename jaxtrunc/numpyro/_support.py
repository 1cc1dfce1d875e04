"""NumPyro constraints whose ends may be traced, or infinite in some elements only."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints, transforms

from jaxtrunc._special import counts
from jaxtrunc._special.elementary import clamp


class Range(constraints.interval):
    """A real interval. MCMC re-evaluates latent bounds only for subclasses of `interval`."""

    def __call__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        return (x >= self.lower_bound) & (x <= self.upper_bound)

    def feasible_like(self, prototype: Any) -> Array:
        return OntoRange(self)(jnp.zeros(jnp.shape(prototype)))


class CountRange(constraints.integer_interval):
    """An interval of counts."""

    def __call__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        return (x >= self.lower_bound) & (x <= self.upper_bound) & (x % 1 == 0)

    def feasible_like(self, prototype: Any) -> Array:
        start = jnp.where(
            counts.is_infinite(self.lower_bound), jnp.minimum(self.upper_bound, 0), self.lower_bound
        )
        return jnp.broadcast_to(start, jnp.shape(prototype))


class OntoRange(transforms.Transform):
    """From the real line, increasing: a sigmoid between two bounds, an exponential from one."""

    sign = 1

    def __init__(self, interval: Range) -> None:
        self.interval = interval

    @property
    def codomain(self) -> Range:
        return self.interval

    def _ends(self) -> tuple[Array, Array, Array, Array, Array]:
        """Which ends are finite, and the ends and width with harmless values where not."""
        low, high = self.interval.lower_bound, self.interval.upper_bound
        has_low, has_high = ~jnp.isinf(low), ~jnp.isinf(high)
        low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
        return has_low, has_high, low, high, jnp.where(has_low & has_high, high - low, 1)

    def __call__(self, x: Array) -> Array:
        has_low, has_high, low, high, width = self._ends()
        between = jnp.where(
            x < 0, low + width * jax.nn.sigmoid(x), high - width * jax.nn.sigmoid(-x)
        )
        step = jnp.exp(jnp.where(has_low == has_high, 0, jnp.where(has_low, x, -x)))
        y = jnp.where(
            has_low, jnp.where(has_high, between, low + step), jnp.where(has_high, high - step, x)
        )
        return clamp(y, self.interval.lower_bound, self.interval.upper_bound)

    def _inverse(self, y: Array) -> Array:
        has_low, has_high, low, high, _ = self._ends()
        logit = jnp.log(jnp.where(has_low, y - low, 1)) - jnp.log(jnp.where(has_high, high - y, 1))
        return jnp.where(has_low | has_high, logit, y)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        has_low, has_high, _, _, width = self._ends()
        between = jnp.log(width) + jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)
        return jnp.where(has_low, jnp.where(has_high, between, x), jnp.where(has_high, -x, 0))

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return jnp.broadcast_shapes(shape, jnp.shape(self.interval.lower_bound))

    inverse_shape = forward_shape

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.interval,), (("interval",), {})

    def eq(self, other: object, static: bool = False) -> Any:
        return isinstance(other, OntoRange) and self.interval.eq(other.interval, static=static)


transforms.biject_to.register(Range, OntoRange)
