"""Concrete 64-bit input in JAX's working types, and where that could change its meaning.

Rounding alone is no change. A number *collapses* if it becomes 0, 1 or infinite, where many laws
have an edge.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtrunc._special import counts

ADVICE = "set jax_enable_x64 and pass 64-bit numbers"
_SINGLE = np.finfo(np.float32)
# A law's own arithmetic still has room at this x.
_FURTHEST = np.float32(1e36)


def narrowed(name: str, value: Any) -> np.ndarray:
    """A copy in the working type, from any byte order."""
    value = np.asarray(value)
    kind = np.float64 if value.dtype == np.longdouble else value.dtype.newbyteorder("=")
    with np.errstate(over="ignore", under="ignore"):
        result = value.astype(jax.dtypes.canonicalize_dtype(kind))
    if value.dtype.kind in "iu" and (wrapped := value[result != value]).size:
        raise ValueError(f"{name} has {wrapped[0]}, which {result.dtype} cannot hold; {ADVICE}")
    return result


def wide(value: Any) -> np.ndarray | None:
    """A user's numbers in float64, if they are concrete and may have more digits than float32."""
    if value is None or isinstance(value, Array):
        return None
    if isinstance(value, list | tuple) and any(
        isinstance(x, Array) for x in jax.tree.leaves(value)
    ):
        return None
    value = np.asarray(value)
    return value.astype(float, copy=False) if value.dtype.itemsize >= 4 else None


def collapsed(value: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Where a number collapses in float32, and the nearest floats that do not; or None."""
    if is_ordinary(value):
        return None
    if getattr(value, "dtype", None) == np.float32 or (raw := wide(value)) is None:
        return None
    with np.errstate(over="ignore", under="ignore"):
        single = raw.astype(np.float32)
    size = np.abs(single)
    lost = ((size < _SINGLE.tiny) & (raw != 0)) | (
        ((single == 1) | (size == np.inf)) & (single != raw)
    )
    if not lost.any():
        return None
    beside_one = np.nextafter(np.float32(1), np.where(raw > 1, 2, 0).astype(np.float32))
    held = np.where(single == 1, beside_one, np.copysign(size.clip(_SINGLE.tiny, _FURTHEST), raw))
    return lost, np.where(lost, held, single).astype(np.float32)


def is_ordinary(value: Any) -> bool:
    """Whether it is a single number that plainly does not collapse."""
    if type(value) not in (int, float, np.float32, np.float64):
        return False
    value = float(value)
    return value in (0, 1) or (1e-30 < abs(value) < 1e30 and abs(value - 1) > 1e-6)


def refusal(name: str, value: Any, told: Any, dtype: Any = "float32") -> ValueError:
    """The error for the first number that a law tells from what it became."""
    value, told = np.broadcast_arrays(np.asarray(value), told)
    return ValueError(
        f"{name}={value[told][0]} means something else to this law once it is {dtype}; {ADVICE}"
    )


def require_apart(given: Mapping[str, Any], dtype: Any) -> None:
    """Raises if rounding closes an interval between two concrete bounds."""
    low, high = map(wide, given.values())
    if low is None or high is None or dtype != np.float32:
        return
    with np.errstate(over="ignore", under="ignore"):
        first, last = low.astype(dtype), high.astype(dtype)
    closed = (low < high) & ((first == last) | (np.maximum(-first, last) < _SINGLE.tiny))
    if closed.any():
        shown = (np.broadcast_to(x, closed.shape)[closed][0] for x in (low, high))
        ends = ", ".join(f"{name}={x}" for name, x in zip(given, shown, strict=True))
        raise ValueError(f"the interval {ends} is a single point in float32; {ADVICE}")


def _beyond_counts(value: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """As `collapsed`, for an x that the type of counts cannot hold."""
    top = counts.infinity()
    if (type(value) is int and abs(value) < top) or (raw := wide(value)) is None:
        return None
    lost = (np.abs(raw) > top) & np.isfinite(raw)
    return (lost, np.where(lost, np.sign(raw) * counts.last(), raw)) if lost.any() else None


def faithfully(
    call: Callable[[dict[str, Any]], Array], given: dict[str, Any], discrete: bool, is_log: bool
) -> Array:
    """`call(given)`. If a number collapses, the nearest one that does not must give the same.

    The numbers are points at which a law is read: counts if `discrete`, or else floats.
    """
    result = call(given)
    if not discrete and result.dtype.itemsize > 4:
        return result
    found = {name: (_beyond_counts if discrete else collapsed)(x) for name, x in given.items()}
    if not (lost := {name: pair for name, pair in found.items() if pair is not None}):
        return result
    other = call(given | {name: pair[1] for name, pair in lost.items()})
    numpy: Any = jax.numpy if isinstance(result, jax.core.Tracer) else np
    first, second = (numpy.maximum(numpy.asarray(x, result.dtype), -1e30) for x in (result, other))
    agree = numpy.isclose(first, second, 1e-4, 1e-5 if is_log else 1e-30, equal_nan=True)
    if numpy is not np:
        failed = np.iinfo(result.dtype).min if result.dtype.kind == "i" else np.nan
        return numpy.where(agree, result, failed)
    for name, (where, _) in lost.items():
        if (told := where & ~agree).any():
            raise refusal(name, wide(given[name]), told, "a count" if discrete else "float32")
    return result
