"""The binomial law."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Edge, Recurrence
from jaxtrunc._core.inputs import COUNT, NUMBER, Constraint, choose
from jaxtrunc._distributions.trials import Trials
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import with_value
from jaxtrunc._special.kernels import LogRatio, count_reach
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._special.stirling import log_beta_term, log_gamma_bend


class Binomial(Trials):
    """The number of successes in `total_count` trials, each of chance `probs` or `logits`.

    Args:
        total_count: The number of trials, an integer.
        probs: The chance of a success.
        logits: Its log-odds, in place of `probs`.

    Examples:
        >>> print(jt.Truncated(jt.Binomial(1000, 0.01), low=990).mode())
        990
    """

    constraints = {
        "total_count": COUNT,
        "probs": Constraint("between 0 and 1", lambda x: (x >= 0) & (x <= 1)),
        "logits": NUMBER,
    }

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        logits: ArrayLike | None = None,
    ) -> None:
        super().__init__(probs, logits, total_count=total_count)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return choose(self._always, self.total_count, 0), choose(self._never, 0, self.total_count)

    @property
    def _widest_support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, self.total_count

    def log_density(self, x: Array) -> Array:
        chance = self._chance()
        wins, losses = (k.astype(self.dtype) for k in (x, self.total_count - x))
        log_kernel = wins * chance.log_p + losses * chance.log_q
        a, b = jnp.maximum(wins, 1), jnp.maximum(losses, 1)
        value = log_beta_term(a, b, *lax.stop_gradient(chance)) + jnp.log(1 / a + 1 / b)
        value = jnp.where((wins == 0) | (losses == 0), log_kernel, value)
        return jnp.where(self._certain, 0, with_value(log_kernel, value))

    def peak(self, low: Array, high: Array) -> Array:
        p, q = self._exact_chance()
        # From the nearer end, where a float has the finer steps.
        inward = (self.total_count.astype(self.dtype) + 1) * jnp.minimum(p, q)
        from_top = self.total_count - counts.to_count(jnp.maximum(jnp.ceil(inward) - 1, 0))
        return jnp.where(p <= q, counts.to_count(jnp.floor(inward)), from_top)

    def _shape_at(self, anchor: Array) -> tuple[Array, Array, Array]:
        """Successes + 1, failures + 1, and the log-ratio's linear coefficient."""
        chance = self._chance()
        wins = anchor.astype(self.dtype) + 1
        losses = (self.total_count - anchor).astype(self.dtype) + 1
        up, down = losses * chance.p, wins * chance.q
        close = (up < 2 * down) & (down < 2 * up)
        up, down = jnp.where(close, up, losses), jnp.where(close, down, wins)
        return (
            wins,
            losses,
            log_quotient(up, down, up - down) + jnp.where(close, 0, chance.log_p - chance.log_q),
        )

    def log_ratio(self, anchor: Array) -> LogRatio:
        wins, losses, slope = self._shape_at(anchor)

        def at(t: Array) -> Array:
            step = t.astype(self.dtype)
            more = counts.advance(anchor, t, self.dtype) + 1
            fewer = counts.advance(self.total_count - anchor, -t, self.dtype) + 1
            return (
                slope * step
                - log_gamma_bend(wins, more, step)
                - log_gamma_bend(losses, fewer, -step)
            )

        return at

    def reach(self, anchor: Array, direction: Array) -> Array:
        wins, losses, slope = self._shape_at(anchor)
        return count_reach(slope + 0.5 / wins - 0.5 / losses, 1 / wins + 1 / losses)

    def _recurrence(self, anchor: Array) -> Recurrence:
        (p, q, log_p, log_q), wins = self._chance(), anchor.astype(self.dtype) + 1
        losses, log_odds = (self.total_count - anchor).astype(self.dtype), log_p - log_q

        def step(t: Array) -> tuple[Array, Array, Array]:
            top, bottom = p * (losses - t), q * (wins + t)
            return top, bottom, top - bottom

        log_first = jnp.where(self._certain, 0, self.total_count.astype(self.dtype) * log_q)
        return Recurrence(step, lambda t: t.astype(self.dtype) * log_odds, log_first)

    def _edge(self) -> Edge | None:
        if "probs" not in vars(self):
            return None
        n, rare = (
            self.total_count.astype(self.dtype),
            jnp.where(self._always, 1 - self.probs, self.probs),
        )
        first = n * rare * (1 + rare)  # n times the odds, to second order
        point, direction = (
            jnp.where(self._always, self.total_count, 0),
            jnp.where(self._always, -1, 1),
        )
        return Edge(self._certain, point, direction, first, first * ((n - 1) / 2 * rare))

    def _mode(self) -> Array:
        return self.peak(*self._ends())

    def _mean(self) -> Array:
        return self.total_count.astype(self.dtype) * self._exact_chance()[0]

    def _variance(self) -> Array:
        return self._mean() * self._exact_chance()[1]
