"""The compiled queries that tilt. A law of known numbers finds its proposals only once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.context import is_traced, known_size
from jaxtrunc._multivariate import corners, integrals, interior, rejection
from jaxtrunc._multivariate.batches import each_box, fixed_key
from jaxtrunc._multivariate.integrals import Rule, point_count
from jaxtrunc._multivariate.pivots import are_dependent
from jaxtrunc._multivariate.proposal import Points, Proposal
from jaxtrunc._multivariate.region import Box, Region, compiled
from jaxtrunc._multivariate.slab import standard_normal
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._sampling.randomness import Words, key_words
from jaxtrunc._special.counts import or_nan
from jaxtrunc._special.elementary import clamp, with_value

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
        least_lanes: int = 1,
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

            return each_box(
                one, boxes, words, wanted(boxes, dependent), least_lanes, (self.proposals,)
            )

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


# The least proposals a round for one box and for a whole batch. Fewer would not fill a vector unit.
_LEAST_WIDTH, _LEAST_LANES = 2, 16
# The least for one box on an accelerator, which waits for the host after each round.
_BURST = 64
_MANY = 2**13
# The epoch of the noise that constraints leave free. No stream of proposals gets this far.
_FREE_EPOCH = 2**32 - 1


@compiled("points", "with_error")
def log_mass(law: SetUp, key: Array | None, points: int | None, with_error: bool) -> Any:
    def one(box: Box, proposal: Proposal, rule: Rule) -> Any:
        value = integrals.log_mass(proposal, rule)
        low, high, valid = proposal.box.low, proposal.box.high, proposal.saddle.valid
        flat, whole = (low == high).any(), (jnp.isinf(low) & jnp.isinf(high)).all()
        value = with_value(value, jnp.where(whole | (value > 0), 0, value))
        value = or_nan(valid, jnp.where(flat, -jnp.inf, value))
        if not with_error:
            return value
        error = jnp.where(flat | whole, 0, integrals.standard_error(box, proposal, rule, value))
        return value, or_nan(~jnp.isnan(value), error)

    return law.each_integral(one, key, points)


@compiled("points")
def moments(law: SetUp, key: Array | None, points: int | None) -> tuple[Array, Array]:
    def one(given: Box, proposal: Proposal, rule: Rule) -> tuple[Array, Array]:
        box, frame, valid = proposal.box, proposal.saddle.frame, proposal.saddle.valid
        origin, mean, spread, loosened = integrals.moments(proposal, rule)
        scale = jnp.where(frame.low == frame.high, 0, frame.scale)
        mean = frame.restored(clamp(origin + scale * mean, frame.low, frame.high))
        spread = frame.restored(frame.restored(scale[:, None] * spread * scale[None]).T)
        if box.matrix is not None:
            gain = frame.gain(box)
            free = box.root - gain @ box.constrained(box.root)
            mean = box.conditioned(box.loc, mean, gain)
            spread = gain @ spread @ gain.T + loosened * (free @ free.T)
        first, second = interior.finite_moments(given, proposal.surplus is not None)
        return or_nan(valid & first, mean), or_nan(valid & second, (spread + spread.T) / 2)

    return law.each_integral(one, key, points)


def _placed(proposal: Proposal, points: Points, key: Words) -> Array:
    """x from the tilt's coordinates, for each point along the first axis."""
    box, origin, frame = proposal.box, proposal.saddle.origin, proposal.saddle.frame
    factor = 1.0 if points.log_stretch is None else jnp.exp(-points.log_stretch)[None]
    y = origin[:, None] + frame.scale[:, None] * (points.values * factor)
    y = frame.restored(clamp(y, frame.low[:, None], frame.high[:, None]))
    if box.matrix is None:
        return y.T
    index = jnp.arange(y.shape[1], dtype=np.uint32)
    z = standard_normal(rejection.uniforms(key, _FREE_EPOCH, len(box.loc), index, y.dtype))
    return box.conditioned(box.loc[:, None] + box.root @ (z * factor), y, frame.gain(box)).T


def _samples_first(x: Array, rank: int, shape: tuple[int, ...]) -> Array:
    x = jnp.moveaxis(x, rank, 0)
    return x.reshape(shape + x.shape[1:])


@compiled("shape", "limit")
def sample(
    law: SetUp, key: Array, shape: tuple[int, ...], limit: int | None
) -> tuple[Array, SampleInfo]:
    count, batch = math.prod(shape), law.region.batch_shape
    # A symbolic size counts as large. The draws do not depend on the width.
    total, wanted = known_size(batch) or _LEAST_LANES, known_size(shape)
    wanted = max(_MANY if wanted is None else wanted, _LEAST_WIDTH, _LEAST_LANES // total)

    def one(box: Box, proposal: Proposal, key: Words, lanes: int) -> tuple[Array, SampleInfo]:
        points, info = rejection.draws(proposal, key, count, limit, lanes)
        return _placed(proposal, points, key), info

    results = underived(law).each_proposal(one, key, lambda *_: wanted, _BURST)
    return jax.tree.map(lambda x: _samples_first(x, len(batch), shape), results)


@jax.custom_jvp
def underived(tree: Any) -> Any:
    """The same, with an error for a derivative."""
    return tree


@underived.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "exact draws and steps of a multivariate law have no gradient. Use weighted_sample, "
        "or apply jax.lax.stop_gradient to the law before drawing"
    )


@compiled("shape")
def weighted_sample(law: SetUp, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    def one(box: Box, proposal: Proposal, rule: Rule) -> tuple[Array, Array]:
        index, valid = jnp.arange(math.prod(shape), dtype=np.uint32), proposal.saddle.valid
        fine = rejection.uniforms(rule.key, 0, proposal.dimensions, index, box.loc.dtype)
        points = proposal.points(fine)
        rule_of_mass = rule._replace(key=fixed_key(box.loc))
        # The points have no second derivatives under further rows, so their mean needs none.
        log_share = integrals.log_acceptance(proposal._replace(given=None), rule_of_mass)
        x = _placed(proposal, points, rule.key)
        return or_nan(valid, x), or_nan(valid, points.log_weight - log_share)

    results = law.each_integral(one, key, None, known_size(shape) or 0)
    return jax.tree.map(lambda x: _samples_first(x, len(law.region.batch_shape), shape), results)
