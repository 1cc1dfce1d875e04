"""A user's own law of any shape, from its log-density alone."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._core.cut import Restriction
from jaxtrunc._distributions.own_density import OwnDensity
from jaxtrunc._integrators.charts import MOST_ERROR
from jaxtrunc._integrators.partition import partition
from jaxtrunc._integrators.piecewise import log_unit
from jaxtrunc._special.elementary import bits


class Density(OwnDensity):
    """The law with a given log-density of any shape: humps, kinks, heavy tails, poles at the ends.

    Its integrals are adaptive, and its draws invert them. A density that is improper, NaN, or
    cannot be resolved raises `ValueError` when it is used with concrete values, and gives NaN under
    tracing. A peak that shows at none of its nodes goes unseen: name it in `breakpoints`.

    Args:
        log_density: A scalar function `log_density(x, *params, *args)`, or a callable object.
            It is read once, here. Counts arrive as floats.
        *params: Arrays that broadcast into the batch.
        args: Pytrees that are passed whole, such as a regression's data.
        support: The lowest and highest x.
        breakpoints: Places to look closely at, at every scale. Each broadcasts into the batch.
        discrete: Whether the law is on the integers.
        normalized: Whether the density is known to integrate to 1. Another total then shows that
            mass was missed, and raises `ValueError` here.

    Examples:
        >>> humps = jt.Density(lambda x, gap: jnp.logaddexp(-((x - gap) ** 2), -(x**2)), 8.0)
        >>> print(f"{jt.Truncated(humps, low=0.0).mean():.4f}")
        5.5214
    """

    _static_fields = (*OwnDensity._static_fields, "normalized")
    places: Any

    def __init__(
        self,
        log_density: Callable[..., ArrayLike],
        *params: ArrayLike,
        args: tuple[Any, ...] = (),
        support: tuple[ArrayLike | None, ArrayLike | None] = (-np.inf, np.inf),
        breakpoints: Sequence[ArrayLike] = (),
        discrete: bool = False,
        normalized: bool = False,
    ) -> None:
        if not hasattr(breakpoints, "__len__") or getattr(breakpoints, "ndim", 1) == 0:
            raise TypeError(f"breakpoints must be a sequence such as (1.0,), got {breakpoints!r}")
        self.places = tuple(inputs.checked("_breakpoints", x, inputs.REAL) for x in breakpoints)
        vars(self)["normalized"] = bool(normalized)
        super().__init__(log_density, params, args, support, discrete)
        if normalized:
            self._require_total()

    def _require_total(self, slack: float = 0.0) -> None:
        """While it is made: refuses a density whose integral is further than this from 1."""
        total = _total(self._opened(), slack)
        if (known := inputs.concrete(total)) is not None:
            rule = "1, so name its narrow peaks as `breakpoints`"
            inputs.require("the integral of a normalized density", known, known == 1, rule)
        # NaN marks a faulty element.
        self.soundness = jnp.where(total == 1, jnp.zeros((), "float32"), jnp.nan)

    def _breakpoints(self) -> Sequence[Array]:
        return self.places


@functools.partial(jax.jit, static_argnums=1)
def _total(family: Density, slack: float) -> Array:
    """The density's integral, or 1 if that is within its error or cannot be found."""
    found = partition(Restriction(lax.stop_gradient(family)._cast()).resolved())
    log = log_unit(found)
    return jnp.where(
        found.is_sound() & (jnp.abs(log) > max(3 * MOST_ERROR[bits(log)], slack)), jnp.exp(log), 1
    )
