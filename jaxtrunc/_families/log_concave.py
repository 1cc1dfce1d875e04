"""A user's own law, from its log-density alone."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._core import inputs
from jaxtrunc._core.closure import Closure
from jaxtrunc._core.coordinates import Asinh, Coordinate, Log, Logit
from jaxtrunc._core.stacking import reshaped, widened
from jaxtrunc._families.base import Family
from jaxtrunc._special import counts

CoordinateName = Literal["identity", "log", "logit", "asinh"]


class LogConcave(Family):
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

    static_fields = (*Family.static_fields, "discrete", "coordinate_name")
    shared_fields = ("args", "density", "guess")
    args: Any
    coordinate_name: str
    density: Closure
    guess: Closure | None
    params: Any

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
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple such as (data,), got {type(args).__name__}")
        self.discrete, self.coordinate_name = bool(discrete), coordinate
        self.params = tuple(
            inputs.as_given(f"params[{i}]", value) for i, value in enumerate(params)
        )
        self.args = jax.tree.map(
            functools.partial(inputs.as_given, "args", allow_nan=True), tuple(args)
        )
        self.start, self.end = _support(support, self.discrete, coordinate)
        inputs.joint_shape(self.shapes())

        dtype = inputs.float_type(jax.tree.leaves((self.params, self.args, self.start, self.end)))
        # Bounds or points may yet ask for the other precision.
        kinds = dict.fromkeys([dtype.name, jnp.result_type(float).name, "float32"])
        examples = {kind: self._example(kind) for kind in kinds}
        self.density = Closure.of("log_density", log_density, examples)
        without_x = {kind: example[1:] for kind, example in examples.items()}
        self.guess = None if mode is None else Closure.of("mode", mode, without_x)

    def _example(self, kind: str) -> tuple[Any, ...]:
        """What the density is called with in one precision."""
        scalars = [x.dtype if counts.is_count(x) else kind for x in self.params]
        return *(jax.ShapeDtypeStruct((), dtype) for dtype in (kind, *scalars)), *self.args

    def _stacked(self, lead: int) -> Self:
        # Each law of the stack has its own data. `row` says which is an element's.
        shape = np.shape(self.start)[:lead]
        rows = vars(self).get("row")
        merged = lead if rows is None else lead + 1
        shared = jax.tree.map(
            lambda x: reshaped(x, (math.prod(x.shape[:merged]), *x.shape[merged:])), self.shared()
        )
        row: Any = np.arange(math.prod(shape), dtype=counts.count_type()).reshape(shape)
        if isinstance(rows, jax.ShapeDtypeStruct):
            row = rows
        elif rows is not None:
            row = (
                widened(row, lead, rows.ndim) * jax.tree.leaves(self.shared())[0].shape[lead] + rows
            )
        return Family._stacked(self.replace(**shared, row=row), lead)

    def joint_type(self, *others: Any) -> np.dtype:
        density = self.density
        first, *_ = kinds = list(density.program.traces)
        given = self.params, self.args, self.start, self.end, density.own, density.arrays[first]
        dtype = inputs.float_type(jax.tree.leaves((given, others)))
        return dtype if "float64" in kinds else np.dtype(np.float32)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.start, self.end

    def coordinate(self) -> Coordinate:
        if self.coordinate_name == "log":
            return Log(self.start)
        if self.coordinate_name == "logit":
            return Logit(self.start, self.end)
        if self.coordinate_name == "asinh":
            return Asinh(jnp.zeros((), self.dtype), jnp.ones((), self.dtype))
        return super().coordinate()

    def log_density(self, x: Array) -> Array:
        return self._each("density", x.astype(self.dtype), *self.params)

    def mode_guess(self) -> Array | None:
        return None if self.guess is None else self._each("guess", *self.params)

    def _each(self, name: str, *values: Array) -> Array:
        """One of the two functions, at each element."""
        rows = [self.row] if "row" in vars(self) else []

        def scalar(*scalars: Array) -> Array:
            shared = self.shared()
            if rows:
                shared = jax.tree.map(lambda x: x[scalars[-1]], shared)
            return shared[name](self.dtype, *scalars[: len(values)], *shared["args"])

        arrays = [*values, *rows]
        if not arrays:
            return scalar()
        # `vmap` needs one sharding. With no mesh set, JAX 0.12's `zeros_like` would lose it.
        nowhere = functools.reduce(jnp.logical_or, ((x > 0) & False for x in arrays))
        return jnp.vectorize(scalar)(*(x + nowhere.astype(x.dtype) for x in arrays))

    def converted(self, name: str, value: Array, dtype: Any) -> Array:
        # Integer params may be indices, and the support of counts is in integers.
        keep = counts.is_count(value) and (name in ("params", "row") or self.discrete)
        return value if keep else value.astype(dtype)


def _support(support: Any, discrete: bool, coordinate: str) -> tuple[Array, Array]:
    if not hasattr(support, "__len__") or len(support) != 2:
        raise ValueError(f"support must be a pair (lowest, highest), got {support!r}")
    start, end = (
        absent if x is None else x for x, absent in zip(support, (-np.inf, np.inf), strict=True)
    )
    if discrete:
        start = inputs.as_count("support", start, "low")
        end = inputs.as_count("support", end, "high")
    else:
        start, end = (inputs.checked("support", x, inputs.NUMBER) for x in (start, end))
    first, last = inputs.concrete(start), inputs.concrete(end)
    if first is not None and last is not None:
        inputs.require("the support's lower end", first, first <= last, "at most its upper end")
    for value, needed in ((first, coordinate in ("log", "logit")), (last, coordinate == "logit")):
        if needed and value is not None:
            inputs.require(
                "support", value, np.isfinite(value), f"finite for coordinate={coordinate!r}"
            )
    return start, end
