"""The tight envelope: flat around the peak, with exponential tails along two tangents.

It needs no normaliser, and ends at or a little past each bound.
"""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.cut import Cut
from jaxtrunc._core.trees import both_directions, select, with_rank
from jaxtrunc._numerics.searches import Crossing
from jaxtrunc._sampling.randomness import Randomness
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import huge
from jaxtrunc._special.logarithms import log_quotient
from jaxtrunc._univariate.inspection import touch

# With this many, at most 2% of a tail's whole area lies past its bound.
_SQUARINGS = 4


class Tail(NamedTuple):
    """One side: flat out to `edge`, then falling by a factor e in each `scale`."""

    edge: Array
    scale: Array
    area: Array  # under the falling part, up to where it is cut
    lost: Array  # under the rest of it

    def depth(self, beyond: Array) -> Array:
        """How many scales past the edge lies the point with this much of `area` beyond it."""
        rest, before = beyond + self.lost, jnp.maximum(self.area - beyond, 0)
        return log_quotient(rest + before, rest, before)


def falling_tail(edge: Array, scale: Array, height: Array | float, length: Array) -> Tail:
    """The tail whose whole area is `height` times `scale`, cut no sooner than after `length`."""
    # (1 - fall / 16)**16 is a little under exp(-fall), and costs no exponential.
    share = jnp.minimum(length / scale * 2.0**-_SQUARINGS, 1)
    rest = 1 - share
    for _ in range(_SQUARINGS):
        share, rest = share * (1 + rest), rest * rest
    whole = height * scale
    # `abs` rounds the product here. Some layouts would fuse it with a later sum, and others not.
    return Tail(edge, scale, jnp.abs(whole * share), whole * rest)


def _lines(cut: Cut) -> list[tuple[Array, Array, Array]]:
    """For each side: the length, where the tangent crosses 0, and its scale."""

    def side(cut: Cut, direction: Array) -> tuple[Array, Array, Array]:
        length = cut.length(direction)
        length = counts.to_float(length, cut.dtype) if cut.family.discrete else length
        return length, *_crossing(touch(cut, direction), length)

    if cut.family._verified:  # side by side, closed forms fuse with the proposal
        return [
            side(cut, with_rank(jnp.asarray(sign, cut.left.dtype), cut.valid.ndim))
            for sign in (-1, 1)
        ]
    both = side(cut.with_rank(cut.valid.ndim + 1), both_directions(cut.valid, cut.left.dtype))
    return [jax.tree.map(operator.itemgetter(i), both) for i in (0, 1)]


def _crossing(line: Crossing, length: Array) -> tuple[Array, Array]:
    scale = -1 / line.slope
    falls = (scale > 0) & (scale < huge(scale)) & (line.value > -jnp.inf)
    # Without a usable tangent the density is level up to the bound, or ends at a wall.
    level = jnp.where(line.value < -0.5, line.distance, length)
    edge = jnp.where(falls, jnp.clip(line.distance + line.value * scale, 0, length), level)
    return edge, jnp.where(falls, scale, 0)


def _choose(
    left: Tail, right: Tail, flat: Array, randomness: Randomness
) -> tuple[Array, Array, Tail, Array, Array]:
    """A uniform point of the area.

    Returns whether it is in a tail, whether that is the left one, the tail, the depth in it, and
    the distance along the flat part.
    """
    total = left.area + right.area + flat
    u, complement = randomness.uniforms()
    from_left, from_right = u * total, complement * total
    is_left = from_left < left.area
    tail = select(is_left, left, right)
    depth = tail.depth(jnp.where(is_left, from_left, from_right))
    return is_left | (from_right < right.area), is_left, tail, depth, from_left - left.area


class Tangent(NamedTuple):
    """The envelope of a density."""

    left: Tail
    right: Tail

    @classmethod
    def over(cls, cut: Cut) -> "Tangent":
        def tail(length: Array, edge: Array, scale: Array) -> Tail:
            falls = scale > 0
            return falling_tail(
                edge, jnp.where(falls, scale, 1), 1.0, jnp.where(falls, length - edge, 0)
            )

        return cls(*(tail(*line) for line in _lines(cut)))

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height there."""
        flat = self.left.edge + self.right.edge
        in_tail, is_left, tail, depth, along = _choose(self.left, self.right, flat, randomness)
        distance = tail.edge + tail.scale * depth
        t = jnp.where(in_tail, jnp.where(is_left, -distance, distance), along - self.left.edge)
        return t, jnp.where(in_tail, -depth, 0)


class CountTangent(NamedTuple):
    """The envelope of a pmf. It is constant on blocks of `grain` counts, in which it is measured.

    A float picks the block and integer bits pick the count, so the last digits are right too.
    Each tail's `edge` is its first block, and `drops` the log of the height there.
    """

    left: Tail
    right: Tail
    drops: tuple[Array, Array]
    grain: Array

    @classmethod
    def over(cls, cut: Cut) -> "CountTangent":
        lines = _lines(cut)
        spreads = [edge + jnp.minimum(scale, length - edge) for length, edge, scale in lines]
        grain = counts.grain(spreads[0] + spreads[1])
        per_grain = counts.in_grains(1.0, grain)

        def tail(length: Array, edge: Array, scale: Array, shift: int) -> tuple[Tail, Array]:
            # On the grid of blocks the edges are exact floats.
            first, falls = jnp.floor((edge - shift) * per_grain) + 1, scale > 0
            drop = jnp.minimum(edge - (first * grain + shift), 0) / jnp.where(falls, scale, 1)
            blocks = (
                jnp.floor((length - shift) * per_grain) + 1 + (grain > 1).astype(cut.dtype) - first
            )
            steps = jnp.where(falls, scale * per_grain, 1)
            height = jnp.exp(drop) / (-steps * jnp.expm1(-1 / steps))
            return falling_tail(first, steps, height, jnp.where(falls, blocks, 0)), drop

        # The anchor belongs to the right side.
        (left, left_drop), (right, right_drop) = tail(*lines[0], 1), tail(*lines[1], 0)
        return cls(left, right, (left_drop, right_drop), grain)

    def block(self, randomness: Randomness) -> Array:
        """A block, in proportion to the envelope's height there."""
        flat = self.left.edge + self.right.edge
        in_tail, is_left, tail, depth, along = _choose(self.left, self.right, flat, randomness)
        steps = jnp.floor(tail.scale * depth)
        block = jnp.where(is_left, -1 - tail.edge - steps, tail.edge + steps)
        return jnp.where(in_tail, block, jnp.clip(jnp.floor(along), 0, flat - 1) - self.left.edge)

    def log_height(self, block: Array) -> Array:
        """The log of that height."""
        tail, drop = select(block < 0, (self.left, self.drops[0]), (self.right, self.drops[1]))
        steps = jnp.where(block < 0, -1 - block, block) - tail.edge
        return jnp.where(steps < 0, 0, drop - steps / tail.scale)

    def propose(self, randomness: Randomness) -> tuple[Array, Array]:
        """An offset, and the log of the envelope's height there."""
        block = self.block(randomness)
        t = counts.scatter(block * self.grain, self.grain, randomness.count_bits())
        return t, self.log_height(block)
