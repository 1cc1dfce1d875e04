"""The power law between two ends."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core.inputs import NON_NEGATIVE, REAL, Constraint
from jaxtrunc._distributions.built_in import Tie
from jaxtrunc._distributions.powers import Power


class PowerLaw(Power):
    """The law between `low` and `high` with density proportional to x**alpha, for any real alpha.

    Values and gradients are smooth through alpha = -1, the log-uniform law. `low` may be 0 if
    alpha > -1, and `high` infinite if alpha < -1.

    Args:
        alpha: The exponent.
        low: The lowest x, at least 0.
        high: The highest x.

    Examples:
        >>> print(f"{jt.PowerLaw(-1.0, 1.0, 100.0).icdf(0.5):.4f}")
        10.0000
    """

    constraints = {
        "alpha": REAL,
        "low": NON_NEGATIVE,
        "high": Constraint("positive", lambda x: x > 0),
    }
    _ties = (
        Tie(("high", "low"), "above low", lambda high, low: high > low),
        Tie(("alpha", "low"), "above -1 where low is 0", lambda a, low: (a > -1) | (low > 0)),
        Tie(
            ("alpha", "high"),
            "below -1 where high is infinite",
            lambda a, high: (a < -1) | (high < np.inf),
        ),
    )

    def __init__(self, alpha: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(alpha=alpha, low=low, high=high)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    @property
    def _widest_support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _slope(self) -> Array:
        return self.alpha + 1

    def _mode(self) -> Array:
        return jnp.where(self.alpha > 0, self.high, self.low)
