"""What the members that tilt start from. A law of known numbers finds its proposals only once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.inputs import is_traced
from jaxtrunc._multivariate import corners
from jaxtrunc._multivariate.batches import each_box
from jaxtrunc._multivariate.integrals import Rule, point_count
from jaxtrunc._multivariate.pivots import are_dependent
from jaxtrunc._multivariate.proposal import Proposal
from jaxtrunc._multivariate.region import Box, Region, compiled
from jaxtrunc._sampling.randomness import Words, key_words

# Proposals are kept if one square matrix for each box is at most this many numbers. They hold
# four to eight such matrices.
_MOST_KEPT = 2**20


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SetUp:
    """A region, and the proposals for its boxes if those are known.

    The search for them is about three quarters of what a member compiles.
    """

    region: Region
    # Whether the constraints are, or None if only run time will tell.
    dependent: bool | None = field(metadata={"static": True})
    proposals: Proposal | None = None

    @classmethod
    def of(cls, region: Region, dependent: bool | None) -> "SetUp":
        """Searches now, even under `jit`, unless the region is traced or too large."""
        # What is computed under a mesh would be tied to it.
        if is_traced(region) or dependent is None or not jax.sharding.get_abstract_mesh().empty:
            return cls(region, dependent)
        size = max(region.loc.shape[-1], region.low.shape[-1])
        if math.prod(region.batch_shape) * size**2 > _MOST_KEPT:
            return cls(region, dependent)
        with jax.core.eval_context():
            return cls(region, dependent, _proposals(region, dependent))

    def each_proposal(
        self,
        function: Callable[[Box, Proposal, Words, int], Any],
        key: Array | None,
        wanted: Callable[[Box, bool], int],
        spare: int = 1,
    ) -> Any:
        """`function(box, proposal, key, lanes)` by `each_box`.

        `wanted(boxes, dependent)` is the number of points. If `dependent` is not known, both kinds
        of proposal are compiled, and each box takes its own.
        """
        boxes, words = self.region.boxes(), None if key is None else key_words(key)

        def run(dependent: bool) -> Any:
            def one(box: Box, key: Words, lanes: int, known: Proposal | None) -> Any:
                moving = box if corners.suits(box) else None
                made = known or Proposal.of(box, dependent)._replace(moving=moving)
                return function(box, made, key, lanes)

            return each_box(one, boxes, words, wanted(boxes, dependent), spare, (self.proposals,))

        if self.dependent is not None:
            return run(self.dependent)
        needed = are_dependent(lax.stop_gradient(boxes.matrix), jnp) & boxes.valid
        plain = run(False)

        def chosen(a: Array, b: Array) -> Array:
            return jnp.where(jnp.expand_dims(needed, range(needed.ndim, a.ndim)), a, b)

        return lax.cond(needed.any(), lambda: jax.tree.map(chosen, run(True), plain), lambda: plain)

    def each_integral(
        self,
        function: Callable[[Box, Proposal, Rule], Any],
        key: Array | None,
        points: int | None,
        least: int = 0,
    ) -> Any:
        """`function(box, proposal, rule)` for each box, in `least` lanes if there is room."""

        def one(box: Box, proposal: Proposal, key: Words, lanes: int) -> Any:
            count = point_count(points, box, proposal.surplus is not None)
            return function(box, proposal, Rule(key, count, lanes))

        def wanted(boxes: Box, dependent: bool) -> int:
            return max(point_count(points, boxes, dependent), least)

        return self.each_proposal(one, key, wanted)


@compiled("dependent")
def _proposals(region: Region, dependent: bool) -> Proposal:
    return each_box(lambda box, *_: Proposal.of(box, dependent), region.boxes(), None, 1)
