"""Input checks of censored data, whose bounds need not meet the law."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Typed
from jaxtrunc._core.interval import Given, Interval, describe, without_gaps
from jaxtrunc._special import counts


def rows_of(base: Typed, inner: Interval | None, given: Given) -> tuple[Interval, Array | None]:
    """The intervals that values were seen in. For counts, also where they are in order.

    Rounding inward makes [1.2, 1.8], which only misses the counts, look like [2, 1].
    """
    rows = Interval.unchecked(base, inner, given)
    if rows.low is None or rows.high is None:
        return rows, None
    if not base.discrete:
        _require_order(given, np.less_equal(*rows.known_range(base.joint_type(rows))))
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


def limits_of(base: Typed, inner: Interval | None, given: Given) -> Interval:
    """The limits at which a law is censored."""
    limits = Interval.unchecked(base, inner, given)
    first, last = limits.known_range(_kind(base, limits))
    endless = counts.infinity() if base.discrete else np.inf
    _require_order(given, (first <= last) & (first < endless) & (last > -endless))
    return limits


def check_seen(base: Typed, limits: Interval, y: Array) -> None:
    """Raises if a concrete y lies beyond concrete limits."""
    if (known := inputs.concrete(y)) is not None:
        kind = _kind(base, (limits, y))
        (first, last), known = limits.known_range(kind), known.astype(kind)
        finite = np.abs(known) < (counts.infinity() if base.discrete else np.inf)
        holds = finite & (first <= known) & (known <= last)
        inputs.require("y", known, holds, "finite, and between low and high")


def _kind(base: Typed, others: Any) -> Any:
    return counts.count_type() if base.discrete else base.joint_type(others)


def _require_order(given: Given, ordered: Any) -> None:
    if not np.all(ordered):
        raise ValueError(f"the interval {describe(given, ~np.asarray(ordered))} is empty")
