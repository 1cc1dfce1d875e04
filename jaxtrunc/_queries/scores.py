"""The continuous ranked probability score, as the mass of a density: the square of a law's tail."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.fusion import stored
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import both_directions, select, with_rank
from jaxtrunc._integrators import piecewise
from jaxtrunc._integrators.charts import column
from jaxtrunc._queries import censoring, queries
from jaxtrunc._queries.compilation import for_derivatives, in_layout
from jaxtrunc._queries.layout import Cost
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import bits, eps

# A tail's power is read between these distances, and those for counts.
_FAR = {32: (1e12, 1e15), 64: (1e120, 1e150), "counts": (2**20, 2**30)}
# The score is refused if the floats around y are further apart than this share of it.
_MOST_ROUNDING = 1e-3


class _Squares(Hooks):
    """The square of the law's cdf before y, and of its sf after y, which is the `upper` side."""

    _static_fields = (*Hooks._static_fields, "discrete")
    _shared_fields = ("kind",)
    kind: Any

    def log_density(self, x: Array) -> Array:
        lower, upper = (2 * log.astype(self.dtype) for log in self.kind.log_tails(x, None))
        if not self.discrete:
            return jnp.where(self.upper, upper, lower)
        # The count k stands for the step of the cdf from k to k + 1, of which y may take a share.
        share = -counts.minus(x, self.y)
        split = (share > 0) & (share < 1)
        part, below, above = select(split, (share, lower, upper), (0.5, 0, 0))
        both = jnp.logaddexp(jnp.log(part) + below, jnp.log1p(-part) + above)
        return jnp.where(split, both, jnp.where(share > 0, lower, upper))

    def _breakpoints(self) -> Sequence[Array]:
        return ()


@in_layout(lambda _: Cost(tables=True), law=3)
def by_tails(kind: Any, limits: Interval, y: Array) -> Array:
    """For a kind of law that can be cut, as it is seen between censoring limits."""
    dtype = kind._joint_type(limits, y)
    low, high, start, end = censoring.own_bounds(kind, limits, *kind.ends())
    rank = max(y.ndim, low.ndim)
    low, high, start, end, y = with_rank((low, high, start, end, counts.as_float(y, dtype)), rank)
    valid = censoring.are_limits(low, high) & ~jnp.isnan(y)
    start, end = (jnp.where(x < low, low, jnp.where(x > high, high, x)) for x in (start, end))
    first, last = (counts.as_float(x, dtype) for x in (start, end))
    finite = jnp.where(jnp.isfinite(y), y, 0)
    held = jnp.where(finite <= first, first, jnp.where(finite >= last, last, finite))
    gap = jnp.where(finite <= first, held - finite, finite - held)

    # The two sides of y lie along a leading axis.
    upper = both_directions(held, int) > 0
    arrays = {"y": held[None], "upper": upper, "kind": kind, "discrete": kind.discrete}
    squares = object.__new__(_Squares)._replace(**arrays, _precision=dtype)
    middle = jnp.clip(counts.to_count(jnp.ceil(held)), start, end) if kind.discrete else held
    low, high = select(upper, (middle[None], end[None]), (start[None], middle[None]))
    used = valid[None] & (low < high)
    law = Restriction(squares, low, counts.add(high, -1) if kind.discrete else high, used)
    log_unit, size, _ = piecewise.integral(law.resolved(), as_part=True)
    value = jnp.where(used, jnp.exp(log_unit) * size, 0).sum(0) + gap
    coarse = used.any(0) & (eps(y) * jnp.abs(held) > _MOST_ROUNDING * value)

    # It diverges if a square ends as a power that falls no faster than 1 / x.
    near, far = _FAR["counts" if kind.discrete else bits(y)]
    probes = (
        column([near, (near * far) ** 0.5, far], low)
        * jnp.where(upper, 1, -jnp.ones_like(low))[None]
    )
    logs = lax.stop_gradient(squares._with_rank(rank + 2)).log_density(probes)
    inner, outer = (logs[:2] - logs[1:]) / (math.log(far / near) / 2)
    slow = (outer < 1 + 1e-4) & (outer > 1e-3) & (outer < inner * (1 + 1e-3))
    endless = (slow[0] & (first == -jnp.inf)) | (slow[1] & (last == jnp.inf)) | jnp.isinf(y)
    valid &= ~jnp.isnan(logs).all((0, 1))
    return counts.or_nan(valid, jnp.where(endless, jnp.inf, counts.or_nan(~coarse, value)))


def _by_formula(base: Hooks, interval: Interval, y: Array) -> Array:
    law = queries.restriction(base, interval, y)
    y = with_rank(counts.as_float(y, law.family.dtype), len(law.family.batch_shape))
    value: Any = law.family._crps_route(law.low, law.high, y)
    return counts.or_nan(law.resolved().valid, jnp.where(jnp.isinf(y), jnp.inf, value))


by_formula = elementwise_jvp(_by_formula, False, stored, for_derivatives(lambda _: Cost()))
