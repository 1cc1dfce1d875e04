"""Panels of counts. A short one is added up, and a long one is probed for a bound on its sum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import Restriction
from jaxtrunc._piecewise.reading import Panel, Reading, column, landmarks
from jaxtrunc._special import counts

TERMS = 128
# An interval of this many counts is added up whole, whatever the probes show.
_FEW = 8192


class Integers(NamedTuple):
    """The pieces between the landmarks, along a leading axis."""

    family: Hooks
    pieces: Panel
    few: Array

    @classmethod
    def of(cls, law: Restriction) -> "Integers":
        top = counts.infinity() - 2
        points = jnp.clip(jnp.stack(landmarks(law)[0]), -top, top)
        last = jnp.concatenate(
            [points[1:-1] - 1, points[-1:] - (~law.valid[None]).astype(points.dtype)]
        )
        few = counts.add(points[-1], -points[0]) < _FEW
        pieces = Panel(jnp.zeros_like(last, jnp.int32), points[:-1], last)
        return cls(law.family.with_rank(points.ndim), pieces, few)

    @property
    def spare_slots(self) -> int:
        """They hold some 25,000 counts."""
        return 224

    def first_panels(self) -> Panel:
        """They cover the interval from left to right."""
        return self.pieces

    def is_used(self, panel: Panel) -> Array:
        """Whether a panel is not empty."""
        return panel.first <= panel.last

    def is_summed(self, panel: Panel) -> Array:
        """Whether its nodes are all its counts."""
        return self.is_used(panel) & (panel.last - panel.first < TERMS)

    def can_split(self, panel: Panel) -> Array:
        """Whether splitting could make it more exact."""
        return panel.last - panel.first >= TERMS

    def halves(self, panel: Panel) -> tuple[Panel, Panel]:
        """The one nearer to 0 has whole blocks of terms, and ends near the geometric mean."""
        first, last = panel[1:]
        blocks = (last - first) // TERMS
        near, far = (jnp.abs(x).astype(self.family.dtype) + TERMS for x in (first, last))
        share = 1 / (1 + jnp.sqrt(jnp.maximum(near, far) / jnp.minimum(near, far)))
        size = counts.to_count(jnp.ceil(blocks.astype(share.dtype) * share))
        size = jnp.minimum(jnp.maximum(size, 1) * TERMS, last - first + 1)
        start = jnp.where(first < 0, last - size + 1, first + size)
        return panel._replace(last=start - 1), panel._replace(first=start)

    def middle(self, panel: Panel) -> Array:
        """A count in a panel."""
        return jnp.where(panel.first < 0, panel.last, panel.first)

    def read(self, panel: Panel) -> Reading:
        """The pmf at the nodes. Probes go inward from both ends in growing steps."""
        family = lax.stop_gradient(self.family)
        first, last = (x[None] for x in panel[1:])
        index, summed = column(np.arange(TERMS), panel.first), self.is_summed(panel)[None]
        inward, length = jnp.minimum(index, TERMS - 1 - index), (last - first).astype(family.dtype)
        growth = jnp.log1p(jnp.maximum(length + 1 - TERMS, 0) / 2) / (TERMS / 2 - 0.5)
        steps = inward + counts.to_count(jnp.floor(jnp.expm1(growth * inward.astype(growth.dtype))))
        k = jnp.where(
            summed, first + index, jnp.where(index == inward, first + steps, last - steps)
        )
        used, k = (k <= last) & (first <= last), jnp.minimum(k, last)
        other = jnp.where(k < last, k + 1, jnp.maximum(k - 1, first))
        value, next_ = jax.vmap(family.log_density)(jnp.stack([k, other]))
        slope = jnp.where(summed, 0, (next_ - value) * (other - k).astype(value.dtype))
        value = jnp.where(used, jnp.where(value < jnp.inf, value, jnp.nan), -jnp.inf)
        never, gaps = jnp.zeros_like(used), jnp.diff(k, axis=0).astype(value.dtype)
        weights = (summed & used).astype(value.dtype)
        return Reading(
            k, 0 * weights, value, value, slope, gaps, weights, never, never, 0 * weights
        )

    def error(self, panel: Panel, reading: Reading, values: Array) -> Array:
        """All that a long panel may hold."""
        bound = (jnp.maximum(jnp.abs(values[1:]), jnp.abs(values[:-1])) * reading.gaps).sum(0)
        return jnp.where(self.can_split(panel), jnp.where(self.few, jnp.inf, bound), 0)

    def is_foreign(self, panel: Panel, reading: Reading) -> Array:
        """Whether the pmf is NaN right next to 0, which no overflow explains."""
        return (jnp.isnan(reading.log_density) & (jnp.abs(reading.x) <= 1)).any(0)

    def moving(
        self, panel: Panel, reading: Reading, live: Array, spare: Array, log_unit: Array
    ) -> tuple[Any, ...]:
        """k, the log-pmf, its log stretch and the weights again, with their derivatives."""
        k = jnp.where(live, reading.x, spare)
        return k, self.family.log_density(k), 0, reading.weights

    def slivers(self, spare: Array) -> None:
        """The bounds of counts have no derivatives."""
