"""The members that follow from a law's log-density and the logs of its two tails."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.fusion import member
from jaxtrunc._queries.queries import probability


class Tails:
    """A subclass defines `log_prob` and `_log_tails`."""

    __slots__ = ()

    def log_prob(self, x: ArrayLike) -> Array:
        raise NotImplementedError

    def _log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        raise NotImplementedError

    @member
    def prob(self, x: ArrayLike) -> Array:
        """The exponential of `log_prob`."""
        return jnp.exp(self.log_prob(x))

    @member
    def log_cdf(self, x: ArrayLike) -> Array:
        """log P(X <= x)."""
        return self._log_tails(x)[0]

    @member
    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        return probability(*self._log_tails(x))

    @member
    def log_sf(self, x: ArrayLike) -> Array:
        """log P(X > x)."""
        return self._log_tails(x)[1]

    @member
    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return probability(*self._log_tails(x)[::-1])
