"""Input checks of censored data, whose bounds need not meet the law."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Typed
from jaxtrunc._core.interval import Given, Interval, describe, without_gaps
from jaxtrunc._special import counts


def rows_of(base: Typed, given: Given) -> tuple[Interval, Array | None]:
    """The intervals that values were seen in. For counts, also where they are in order.

    Rounding inward makes [1.2, 1.8], which only misses the counts, look like [2, 1].
    """
    rows = Interval.unchecked(base, None, given)
    if rows.low is None or rows.high is None:
        return rows, None
    if not base.discrete:
        _require_order(given, np.less_equal(*rows.known_range(base._joint_type(rows))))
        return rows, None
    raw = [without_gaps(name, value, True) for name, value in given.items()]
    low, high = known = [inputs.concrete(x) for x in raw]
    inclusive = given.keys() == {"low", "high"}
    if low is not None and high is not None:
        ordered = low <= high if inclusive else low < high
        _require_order(given, ordered)
        return rows, inputs.on_device(np.asarray(ordered))
    raw = [x if value is None else value for x, value in zip(raw, known, strict=True)]
    kind = int if all(map(inputs.is_whole, raw)) else float
    first, last = jnp.broadcast_arrays(*(jnp.asarray(x).astype(kind) for x in raw))
    return rows, first <= last if inclusive else first < last


def limits_of(base: Typed, given: Given) -> Interval:
    """The limits at which a law is censored."""
    limits = Interval.unchecked(base, None, given)
    first, last = limits.known_range(_kind(base, limits))
    endless = counts.infinity() if base.discrete else np.inf
    _require_order(given, (first <= last) & (first < endless) & (last > -endless))
    return limits


def band(limit: Any, dtype: Any) -> Any:
    """How far rounding alone, as in two ways to take a logarithm, can part a value from a limit."""
    size = abs(limit)
    return 8 * float(np.finfo(dtype).eps) * inputs.choose(size > 1, size, 1)


def is_near(y: Array, given: Array, x: Any, limit: Any) -> Any:
    """Where y is a `given` limit but for rounding. x and `limit` are both in the joint type."""
    coarsest = min(inputs.float_type([y]), inputs.float_type([given]), x.dtype)
    gap, finite = abs(x - inputs.choose(abs(limit) < np.inf, limit, 0)), abs(limit) < np.inf
    near = gap <= band(limit, coarsest)
    if jnp.issubdtype(y.dtype, jnp.floating) and (half := jnp.finfo(y.dtype)).bits < 32:
        rounded = _to_digits(limit, half.nmant)
        near |= (x == rounded) | (gap <= float(half.smallest_subnormal) / 2)
    return near & finite


def _to_digits(x: Any, digits: int) -> Any:
    """Not a cast there and back, which XLA may leave out."""
    if isinstance(x, Array):
        return lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, digits)
    fraction, exponent = np.frexp(x)
    return np.ldexp(np.rint(fraction * 2 ** (digits + 1)), exponent - digits - 1)


def near_a_limit(base: Typed, limits: Interval, y: Array) -> Any:
    """Where y `is_near` a limit, but is not that limit. None if either is traced."""
    kind, result = _kind(base, (limits, y)), np.False_
    for given in jax.tree.leaves((limits.low, limits.high)):
        x, limit = inputs.concrete(y), inputs.concrete(given)
        if x is None or limit is None:
            return None
        x, limit = x.astype(kind), limit.astype(kind)
        result = result | (is_near(y, given, x, limit) & (x != limit))
    return result


def check_seen(base: Typed, limits: Interval, y: Array) -> None:
    """Raises if a concrete y lies beyond concrete limits."""
    if (known := inputs.concrete(y)) is not None:
        kind = _kind(base, (limits, y))
        (first, last), known = limits.known_range(kind), known.astype(kind)
        finite = np.abs(known) < (counts.infinity() if base.discrete else np.inf)
        holds = (first <= known) & (known <= last)
        if not base.discrete:
            holds |= True if (near := near_a_limit(base, limits, y)) is None else near
        holds &= finite
        inputs.require("y", known, holds, "finite, and between low and high")


def _kind(base: Typed, others: Any) -> Any:
    return counts.count_type() if base.discrete else base._joint_type(others)


def _require_order(given: Given, ordered: Any) -> None:
    if not np.all(ordered):
        raise ValueError(f"the interval {describe(given, ~np.asarray(ordered))} is empty")
