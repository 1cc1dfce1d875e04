"""Turning what users pass into arrays, and checking it in NumPy where it is concrete."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._backend.context import is_eager, own_transfers
from jaxtrunc._backend.fusion import flushed
from jaxtrunc._core import narrowing
from jaxtrunc._special import counts


class Constraint(NamedTuple):
    """A rule for a parameter. `holds` uses operators alone, so it serves NumPy and JAX."""

    rule: str
    holds: Callable[[Any], Any]
    whole: bool = False


def _is_positive(x: Any) -> Any:
    """A subnormal number counts as 0, on every device."""
    size = x.dtype.itemsize if hasattr(x, "dtype") else 8
    return x > 0 if size < 4 else x >= (2.0**-126 if size == 4 else 2.0**-1022)


NUMBER = Constraint("a number", lambda x: x == x)
REAL = Constraint("finite", lambda x: abs(x) < np.inf)
POSITIVE = Constraint("positive and finite", lambda x: _is_positive(x) & (x < np.inf))
NON_NEGATIVE = Constraint("non-negative and finite", lambda x: (x >= 0) & (x < np.inf))
COUNT = Constraint(
    "a non-negative integer", lambda x: (x >= 0) & (x < counts.infinity()), whole=True
)
_ROUNDING_PROOF = NUMBER, REAL, POSITIVE, NON_NEGATIVE


def concrete(value: Any) -> np.ndarray | None:
    """The value in NumPy, or None if it is traced or partly held by other processes."""
    if isinstance(value, int | float | np.generic):
        return np.asarray(value)
    for leaf in (value,) if isinstance(value, Array) else jax.tree.leaves(value):
        if isinstance(leaf, jax.core.Tracer) or (
            isinstance(leaf, Array) and not leaf.is_fully_addressable
        ):
            return None
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(value)


def require_plain(name: str, value: Any) -> None:
    """Raises for data that NumPy would turn into other numbers without a word."""
    for leaf in jax.tree.leaves(value):
        if np.ma.is_masked(leaf):
            raise ValueError(f"{name} has masked entries; fill or drop them first")
        if getattr(getattr(leaf, "dtype", None), "kind", "") in ("m", "M"):
            raise TypeError(
                f"{name} holds durations or dates; divide them by a unit, "
                "such as np.timedelta64(1, 'D')"
            )


def numbers(name: str, value: Any) -> Any:
    """A JAX array, a Python number, or a NumPy array: all of real numbers."""
    if isinstance(value, np.floating):
        return np.asarray(value)
    if not isinstance(value, Array | int | float) or isinstance(value, np.generic):
        require_plain(name, value)
        known = concrete(value)
        value = jnp.asarray(value) if known is None else known
        if value.dtype == object and all(isinstance(item, int | float) for item in value.flat):
            value = value.astype(float)
    if not isinstance(value, int | float) and not any(
        jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)
    ):
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}")
    return value


def on_device(value: Any, name: str = "the input") -> Array:
    """A JAX array that stays concrete under `jit`, so that it can still be checked."""
    if isinstance(value, Array):
        return value
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"), own_transfers():
        if isinstance(value, float):
            return _scalar(value)
        # A copy: on a CPU, JAX may share the memory of an array that its owner later writes to.
        array = narrowing.narrowed(name, value)
        return jnp.asarray(array) if array.ndim else _scalar(value if type(value) is int else array)


@jax.jit
def _scalar(value: Any) -> Array:
    """A compiled call moves a number to the device in a fraction of the time of `asarray`."""
    return jnp.asarray(value)


@jax.jit
def _scalars(*values: Any) -> list[Array]:
    return list(map(jnp.asarray, values))


def as_real(name: str, value: Any) -> Array:
    """An array for `float_type`. Python numbers and integers leave the precision open."""
    value = numbers(name, value)
    if isinstance(value, int):
        value = float(value)
    elif (
        isinstance(value, np.ndarray) and value.dtype.kind in "iu" and not jax.config.jax_enable_x64
    ):
        value = value.astype(float)  # int32 could wrap
    return on_device(value)


def as_given(name: str, value: Any) -> Array:
    """Data for a user's own function. Integer arrays stay integers, as they may be indices."""
    value = numbers(name, value)
    found = None if jax.config.jax_enable_x64 else narrowing.collapsed(value)
    if found is not None and (vast := found[0] & (abs(found[1]) > 2)).any():
        raise narrowing.refusal(name, value, vast)
    return on_device(value, name)


def as_count(
    name: str, value: Any, rule: Literal["low", "above", "high", "below", "exact"]
) -> Array:
    """The inclusive count for a bound of this kind, or for "exact" a value that must be whole."""
    value = numbers(name, value)
    known = concrete(value)
    if known is None:
        return round_count(value, rule)
    known = known.astype(float) if known.dtype.kind not in "iu" else known
    if isinstance(value, Array) and known.dtype.kind == "i":
        known = np.where(
            abs(counts.recast(known)) == counts.infinity(), counts.recast(known), known
        )
    endless = np.isinf(known)
    require(name, known, known == known, "a number")
    if rule == "exact":
        require(name, known, np.isfinite(known) & (known == np.floor(known)), "a whole number")
    if known.dtype.kind == "f":
        known = np.ceil(known) if rule in ("low", "below") else np.floor(known)
    held = (known < counts.infinity() + 1) & (known >= -counts.infinity())
    advice = "" if jax.config.jax_enable_x64 else " unless jax_enable_x64 is set"
    require(name, known, endless | held, f"within the range of {counts.count_type()}{advice}")
    k = np.where(endless, 0, known).astype(counts.count_type())
    k = np.where(endless, np.where(known > 0, 1, -1) * counts.infinity(), k)
    k = np.where(np.abs(k) == counts.infinity(), k, k + _STRICT_STEP.get(rule, 0))
    return on_device(k.astype(counts.count_type()))


_STRICT_STEP = {"above": 1, "below": -1}


def round_count(value: Array, rule: str) -> Array:
    """`as_count` for an array: what would raise an error becomes the count that stands for NaN."""
    if counts.is_count(value):
        k, sound = counts.recast(value), jnp.ones_like(value, bool)
    else:
        value = value.astype(float_type([value]))
        whole = jnp.ceil(value) if rule in ("low", "below") else jnp.floor(value)
        k = counts.to_count(whole)
        sound = ~counts.is_infinite(k) | jnp.isinf(value)
        if rule == "exact":
            sound &= whole == value
    sound &= k != counts.missing()
    return counts.or_nan(sound, counts.add(k, _STRICT_STEP[rule]) if rule in _STRICT_STEP else k)


def is_whole(value: Any) -> bool:
    """Whether a value is given as integers."""
    return all(
        jnp.issubdtype(np.asarray(x).dtype if not isinstance(x, Array) else x.dtype, jnp.integer)
        for x in jax.tree.leaves(value)
    )


def _is_plain(value: Any, constraint: Constraint) -> bool:
    """Whether it is a sound float that means the same in every precision."""
    modest = type(value) in (float, np.float32, np.float64) and 1e-30 < abs(value or 1) < 1e30
    return modest and constraint in _ROUNDING_PROOF and constraint.holds(value)


def all_checked(values: dict[str, Any], constraints: Mapping[str, Constraint]) -> dict[str, Array]:
    """`checked` for each. Plain numbers go to the device together, which saves an eager call."""
    if is_eager() and all(
        _is_plain(x, constraints.get(name, NUMBER)) for name, x in values.items()
    ):
        with own_transfers():
            return dict(zip(values, _scalars(*values.values()), strict=True))
    return {name: parameter(name, x, constraints.get(name, NUMBER)) for name, x in values.items()}


def parameter(name: str, value: Any, constraint: Constraint) -> Array:
    """`checked`, for a number that must not collapse onto an edge of its range."""
    value = numbers(name, value)
    single = not jax.config.jax_enable_x64 and not constraint.whole
    if single and (found := narrowing.collapsed(value)) is not None:
        (lost, held), raw = found, np.asarray(value, float)
        edge = np.where(abs(held) > 2, np.sign(held) * np.inf, held.round())
        # The range goes no further than the edge, or else it starts at 1 and leaves that out.
        inner = constraint.holds(edge) & constraint.holds(edge + np.where(edge == 1, 0.5, -0.5))
        if (told := lost & constraint.holds(raw) & (np.isinf(edge) | ~inner)).any():
            raise narrowing.refusal(name, raw, told)
    return checked(name, value, constraint)


def checked(name: str, value: Any, constraint: Constraint) -> Array:
    """A parameter as an array, held against its constraint if it is concrete."""
    if _is_plain(value, constraint) and is_eager():
        with own_transfers():
            return _scalar(value)
    array = as_count(name, value, "exact") if constraint.whole else as_real(name, value)
    if not constraint.whole and counts.is_count(array):
        with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
            array = array * 1.0  # can hold a NaN, and still leaves the precision open
    if (known := concrete(array)) is not None:
        require(name, known, constraint.holds(known), constraint.rule)
    return array


def as_point(value: Any, discrete: bool) -> tuple[Array, Array | None]:
    """An argument x. For counts: its floor, and whether it has a fraction."""
    if not discrete:
        return as_real("x", value), None
    value = numbers("x", value)
    if isinstance(value, Array):
        return value, None
    known = np.asarray(value)
    if known.dtype.kind not in "iu":
        known = known.astype(float)
    whole = np.floor(known) if known.dtype.kind == "f" else known
    held = (whole < counts.infinity() + 1) & (whole >= counts.missing())
    beyond = np.where(
        known > 0, counts.infinity(), np.where(known < 0, -counts.infinity(), counts.missing())
    )
    k = np.where(held, np.where(held, whole, 0).astype(counts.count_type()), beyond)
    fractional = on_device(whole < known) if np.any(whole < known) else None
    return on_device(k.astype(counts.count_type())), fractional


def cast(x: Any, dtype: Any) -> Array:
    """An input in the type of a computation, inside a compiled function."""
    x = jnp.asarray(x)
    if np.dtype(dtype).kind == "f":
        return flushed(x.astype(dtype))
    return counts.recast(x) if counts.is_count(x) else x.astype(dtype)


def cast_point(
    x: Array, fractional: Array | None, discrete: bool, dtype: Any
) -> tuple[Array, Array]:
    """Completes `as_point` inside a compiled function."""
    if not discrete:
        return flushed(jnp.asarray(x).astype(dtype), True), jnp.zeros((), bool)
    if jnp.issubdtype(x.dtype, jnp.floating):
        x = x.astype(float_type([x]))
        return counts.to_count(jnp.floor(x)), jnp.floor(x) < x
    return cast(x, counts.count_type()), jnp.zeros((), bool) if fractional is None else fractional


def float_type(values: Iterable[Any]) -> np.dtype:
    """JAX's promotion of the floats among `values`, and at least float32."""
    kinds = [value if isinstance(value, Array) else jax.typeof(value) for value in values]
    sizes = [
        kind.dtype.itemsize
        for kind in kinds
        if not kind.weak_type and _is_of(kind.dtype, jnp.floating)
    ]
    single = sizes and max(sizes) <= 4
    return np.dtype(np.float32) if single else jax.dtypes.canonicalize_dtype(np.float64)


@functools.cache
def _is_of(dtype: Any, kind: Any) -> bool:
    return bool(jax.dtypes.issubdtype(dtype, kind))


def require(name: str, value: Any, holds: Any, rule: str) -> None:
    """Raises a ValueError that shows the first element for which `holds` is false."""
    if not np.asarray(holds).all():
        index, place = first_index(~np.asarray(holds))
        raise ValueError(
            f"{name} must be {rule}, got {np.broadcast_to(value, np.shape(holds))[index]}{place}"
        )


def first_index(mask: np.ndarray) -> tuple[tuple[int, ...], str]:
    """The first true element, and the words for it in a message."""
    index = tuple(int(i) for i in np.argwhere(mask)[0])
    return index, f" at index {index}" if index else ""


def joint_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape to which named shapes broadcast."""
    if len(distinct := set(shapes.values()) - {()}) < 2:
        return distinct.pop() if distinct else ()
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except (ValueError, TypeError):
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"shapes must broadcast together, got {listed}") from None


def as_shape(name: str, value: Any) -> tuple[Any, ...]:
    """A shape from one size or several. Sizes may be held in arrays, or be symbolic."""
    if isinstance(value, tuple) and not value:
        return ()
    if isinstance(value, Array) and concrete(value) is not None:
        value = np.asarray(value)
    sizes = value if np.iterable(value) else (value,)
    try:
        shape = tuple(n if jax.export.is_symbolic_dim(n) else operator.index(n) for n in sizes)
    except TypeError:
        raise TypeError(f"{name} must be static integers, got {value!r}") from None
    if any(isinstance(size, int) and size < 0 for size in shape):
        raise ValueError(f"{name} must not be negative, got {shape}")
    return shape


def as_limit(name: str, value: Any, most: int) -> int | None:
    """A static integer from 1 to `most`, or None."""
    if value is not None and not (isinstance(value, int | np.integer) and 1 <= value <= most):
        raise ValueError(f"{name} must be an integer from 1 to {most}, got {value!r}")
    return None if value is None else int(value)


def require_key(key: Any) -> None:
    """Raises unless this is one typed or raw key."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and _is_of(dtype, jax.dtypes.prng_key)
    if not typed and (dtype != np.uint32 or key.ndim == 0):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    if key.ndim != (0 if typed else 1):
        raise ValueError(f"key must be a single key, got shape {key.shape}; use jax.vmap for many")


def choose(condition: Any, a: Any, b: Any) -> Any:
    """`where` that stays in NumPy for NumPy inputs, so that a support can be checked there."""
    return (jnp if any(isinstance(x, Array) for x in (condition, a, b)) else np).where(
        condition, a, b
    )
