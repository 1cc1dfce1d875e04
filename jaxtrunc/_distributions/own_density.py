"""What the laws from a user's own log-density share: reading it, and calling it on a batch."""

import functools
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.closure import Closure, opened
from jaxtrunc._core.pytrees import reshaped, widened
from jaxtrunc._distributions.family import Family
from jaxtrunc._special import counts


class OwnDensity(Family):
    """The arguments are those of `LogConcave`."""

    _static_fields: ClassVar[tuple[str, ...]] = (*Family._static_fields, "discrete")
    _shared_fields: ClassVar[tuple[str, ...]] = ("args", "density")
    args: Any
    density: Closure
    params: Any

    def __init__(
        self, log_density: Any, params: Any, args: Any, support: Any, discrete: bool
    ) -> None:
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple such as (data,), got {type(args).__name__}")
        self.discrete = bool(discrete)
        self.args = jax.tree.map(functools.partial(inputs.as_given, "args"), tuple(args))
        self.params = _parameters(log_density, params, self.args)
        self.start, self.end = _support(support, self.discrete)
        inputs.joint_shape(self._shapes())

        self.density = Closure.of("log_density", log_density, self._examples())

    def _examples(self) -> dict[str, tuple[Any, ...]]:
        """What the density is called with. Bounds or points may yet ask for another precision."""
        dtype = inputs.float_type(jax.tree.leaves((self._parameters(), self.args)))

        def example(kind: str) -> tuple[Any, ...]:
            scalars = [x.dtype if counts.is_count(x) else kind for x in self.params]
            return *(jax.ShapeDtypeStruct((), dtype) for dtype in (kind, *scalars)), *self.args

        return {
            kind: example(kind) for kind in (dtype.name, jnp.result_type(float).name, "float32")
        }

    def _opened(self) -> Self:
        return self._replace(**opened(self._shared()))

    def _stacked(self, lead: int) -> Self:
        # Each law of the stack has its own data. `row` says which is an element's.
        shape = np.shape(self.start)[:lead]
        rows = vars(self).get("row")
        merged = lead if rows is None else lead + 1
        shared = jax.tree.map(
            lambda x: reshaped(x, (math.prod(x.shape[:merged]), *x.shape[merged:])), self._shared()
        )
        row: Any = np.arange(math.prod(shape), dtype=counts.count_type()).reshape(shape)
        if isinstance(rows, jax.ShapeDtypeStruct):
            row = rows
        elif rows is not None:
            row = (
                widened(row, lead, rows.ndim) * jax.tree.leaves(self._shared())[0].shape[lead]
                + rows
            )
        return Family._stacked(self._replace(**shared, row=row), lead)

    def _joint_type(self, *others: Any) -> np.dtype:
        given = self._parameters() | {"soundness": None}, self.args, self.density.typed_leaves()
        dtype = inputs.float_type(jax.tree.leaves((given, others)))
        return dtype if "float64" in self.density.program.traces else np.dtype(np.float32)

    @property
    def support(self) -> tuple[Array, Array]:
        return self.start, self.end

    def log_density(self, x: Array) -> Array:
        return self._each("density", x.astype(self.dtype), *self.params)

    def _each(self, name: str, *values: Array) -> Array:
        """One of the user's functions, at each element."""
        rows = [self.row] if "row" in vars(self) else []

        def scalar(*scalars: Array) -> Array:
            shared = self._shared()
            if rows:
                shared = jax.tree.map(lambda x: x[scalars[-1]] if x.ndim else x, shared)
            return shared[name](self.dtype, *scalars[: len(values)], *shared["args"])

        arrays = [*values, *rows]
        if not arrays:
            return scalar()
        # `vmap` needs one sharding. With no mesh set, JAX 0.12's `zeros_like` would lose it.
        nowhere = functools.reduce(jnp.logical_or, ((x > 0) & False for x in arrays))
        return jnp.vectorize(scalar)(*(x + nowhere.astype(x.dtype) for x in arrays))

    def _is_valid(self) -> Array:
        valid = super()._is_valid()
        for x in (*self.params, *jax.tree.leaves(vars(self).get("row"))):
            valid &= ~counts.is_nan(x) if counts.is_count(x) else True
        return valid

    def _converted(self, name: str, value: Array, dtype: Any) -> Array:
        # Integer params may be indices, and the support of counts is in integers.
        keep = counts.is_count(value) and (name in ("params", "row") or self.discrete)
        return counts.recast(value) if keep else super()._converted(name, value, dtype)


def _parameters(function: Any, params: Any, args: Any) -> tuple[Array, ...]:
    """Integers become floats, whose arithmetic cannot wrap, unless the function needs an index."""
    values = [inputs.numbers(f"params[{i}]", value) for i, value in enumerate(params)]
    whole = [not isinstance(x, int | float) and counts.is_count(x) for x in values]

    def traces(whole: list[bool]) -> bool:
        examples = [jax.ShapeDtypeStruct((), jnp.result_type(int if x else float)) for x in whole]
        try:
            jax.eval_shape(lambda *x: function(*x, *args), 0.0, *examples)
        except Exception:  # any other fault shows again when the function is read
            return False
        return True

    for i in np.flatnonzero(whole):
        whole[i] = not traces([*whole[:i], False, *whole[i + 1 :]])

    def converted(name: str, value: Any, is_index: bool) -> Array:
        if is_index:
            return inputs.on_device(value, name)
        if not isinstance(value, int | float) and counts.is_count(value):
            return inputs.checked(name, value, inputs.NUMBER)
        return inputs.parameter(name, value, inputs.NUMBER)

    return tuple(converted(f"params[{i}]", x, whole[i]) for i, x in enumerate(values))


def _support(support: Any, discrete: bool) -> tuple[Array, Array]:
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
    return start, end
