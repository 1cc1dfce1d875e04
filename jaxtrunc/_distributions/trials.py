"""Counts of Bernoulli trials, whose chance is given as `probs` or as `logits`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._distributions.built_in import BuiltIn


class Chance(NamedTuple):
    """p, q = 1 - p, and their logs, each to full relative accuracy."""

    p: Array
    q: Array
    log_p: Array
    log_q: Array


class Trials(BuiltIn):
    """Keeps the form of the chance that was given, since converting it would lose digits."""

    discrete = True

    def __init__(
        self, probs: ArrayLike | None, logits: ArrayLike | None, **others: ArrayLike
    ) -> None:
        if (probs is None) == (logits is None):
            raise ValueError(f"{type(self).__name__} takes exactly one of probs and logits")
        super().__init__(**others, **({"logits": logits} if probs is None else {"probs": probs}))

    def __getattr__(self, name: str) -> Array:
        if name == "probs" and "logits" in vars(self):
            return jax.nn.sigmoid(self.logits * 1.0)
        if name == "probs" and "odds" in vars(self):
            return self._exact_chance()[0]
        if name == "logits" and "probs" in vars(self):
            return jnp.log(self.probs) - jnp.log1p(-self.probs)
        if name == "logits" and "odds" in vars(self):
            never = self.odds == 0
            return jnp.where(never, -np.inf, jnp.log(jnp.where(never, 1, self.odds)))
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    @property
    def _never(self) -> Array:
        """Where p is exactly 0."""
        return self.probs == 0 if "probs" in vars(self) else self.logits == -np.inf

    @property
    def _always(self) -> Array:
        """Where p is exactly 1."""
        return self.probs == 1 if "probs" in vars(self) else self.logits == np.inf

    @property
    def _certain(self) -> Array:
        """Where the law is a point, whatever the number of trials."""
        return self._never | self._always

    def _chance(self) -> Chance:
        """The chance, with a harmless 1/2 where it is `_certain`."""
        if "probs" in vars(self):
            p = jnp.where(self._certain, 0.5, self.probs)
            return Chance(p, 1 - p, jnp.log(p), jnp.log1p(-p))
        logits = jnp.where(self._certain, 0, self.logits)
        rising = logits > 0
        small = jnp.exp(jnp.where(rising, -logits, logits))
        log_large = -jnp.log1p(small)
        large = 1 / (1 + small)
        return Chance(
            large * jnp.where(rising, 1, small),
            large * jnp.where(rising, small, 1),
            log_large + jnp.where(rising, 0, logits),
            log_large - jnp.where(rising, logits, 0),
        )

    def _exact_chance(self) -> tuple[Array, Array]:
        """p and q, with 0 and 1 as they are."""
        if "probs" in vars(self):
            return self.probs, 1 - self.probs
        if "odds" in vars(self):
            return self.odds / (1 + self.odds), 1 / (1 + self.odds)
        return jax.nn.sigmoid(self.logits), jax.nn.sigmoid(-self.logits)


def share_of(x: Array, share: Array, rest: Array) -> Array:
    """x `share`, with `rest` = 1 - `share`. A long product of a rounded share near 1 drifts."""
    return jnp.where(share > 0.5, x - rest * x, share * x)
