"""A user's own law, from its log-density alone."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._core.closure import Closure
from jaxtrunc._core.coordinates import Asinh, Coordinate, Log, Logit
from jaxtrunc._distributions.own_density import OwnDensity

CoordinateName = Literal["identity", "log", "logit", "asinh"]


class LogConcave(OwnDensity):
    """The law with a given unnormalised log-density, which must be concave in some coordinate.

    A density that is found to be improper, NaN or not log-concave raises `ValueError` when it
    is used with concrete values, and gives NaN under tracing.

    Args:
        log_density: A scalar function `log_density(x, *params, *args)`, or a callable object.
            It is read once, here. Counts arrive as floats.
        *params: Arrays that broadcast into the batch.
        args: Pytrees that are passed whole, such as a regression's data.
        support: The lowest and highest x.
        mode: A scalar function `mode(*params, *args)`: where in x the search for the peak starts.
        discrete: Whether the law is on the integers.
        coordinate: Where the law is log-concave: in x, in the `"log"` of the distance from the
            support's lower end, in the `"logit"` across the support, or in `"asinh"` x. The
            density is always in x, and the library adds the Jacobian.

    Examples:
        >>> von_mises = jt.LogConcave(lambda x, kappa: kappa * jnp.cos(x), 2.0, support=(-1, 1))
        >>> print(f"{jt.Truncated(von_mises, low=0.0).mean():.4f}")
        0.4274
    """

    _static_fields = (*OwnDensity._static_fields, "coordinate_name")
    _shared_fields = ("args", "density", "guess")
    coordinate_name: str
    guess: Closure | None

    def __init__(
        self,
        log_density: Callable[..., ArrayLike],
        *params: ArrayLike,
        args: tuple[Any, ...] = (),
        support: tuple[ArrayLike | None, ArrayLike | None] = (-np.inf, np.inf),
        mode: Callable[..., ArrayLike] | None = None,
        discrete: bool = False,
        coordinate: CoordinateName = "identity",
    ) -> None:
        if coordinate not in get_args(CoordinateName):
            raise ValueError(
                f"coordinate must be one of {get_args(CoordinateName)}, got {coordinate!r}"
            )
        if discrete and coordinate != "identity":
            raise ValueError(
                f"coordinate must be 'identity' for a discrete law, got {coordinate!r}"
            )
        super().__init__(log_density, params, args, support, discrete)
        self.coordinate_name = coordinate
        for end, needs in ((self.start, ("log", "logit")), (self.end, ("logit",))):
            if coordinate in needs and (value := inputs.concrete(end)) is not None:
                rule = f"finite for coordinate={coordinate!r}"
                inputs.require("support", value, np.isfinite(value), rule)
        without_x = {kind: example[1:] for kind, example in self._examples().items()}
        self.guess = None if mode is None else Closure.of("mode", mode, without_x)

    def coordinate(self) -> Coordinate:
        if self.coordinate_name == "log":
            return Log(self.start)
        if self.coordinate_name == "logit":
            return Logit(self.start, self.end)
        if self.coordinate_name == "asinh":
            return Asinh(jnp.zeros((), self.dtype), jnp.ones((), self.dtype))
        return super().coordinate()

    def _mode_guess(self) -> Array | None:
        return None if self.guess is None else self._each("guess", *self.params)
