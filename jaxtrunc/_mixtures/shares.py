"""The weights after the cut, and sums over them. Each is kept as in `blend`."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_together
from jaxtrunc._core.interval import UNBOUNDED
from jaxtrunc._core.trees import filled
from jaxtrunc._mixtures.pieces import Mixture, Piece, Pieces
from jaxtrunc._numerics import blend
from jaxtrunc._queries import queries
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._univariate.mass import whole_log_prob


class Shares(NamedTuple):
    """The pieces with their weights after the cut."""

    pieces: Pieces
    logs: list[Array]
    log_total: Array  # of the weights before they were normalised
    valid: Array

    @classmethod
    def of(cls, mixture: Mixture, *arguments: Any) -> "Shares":
        """In the joint precision and rank with the arguments."""
        rank = max((jnp.ndim(x) for x in arguments), default=0)
        return cls.among(Pieces.of(mixture, mixture._joint_type(arguments), rank))

    @classmethod
    def among(cls, pieces: Pieces, weigh_points: bool = True) -> "Shares":
        """If nothing but points is left, they are weighed by their density, or else equally."""
        has_mass = pieces.has_mass()

        def weigh(piece: Piece) -> Array:
            if piece.bounds is None:
                return filled(0, piece.family.dtype, piece.sound)
            log_mass = jnp.where(piece.touched, piece.log_mass(), -jnp.inf)
            if piece.family.discrete:
                return log_mass
            point = piece.touched & ~has_mass
            return jnp.where(point, _log_height(piece, point) if weigh_points else 0, log_mass)

        logs = list(map(jnp.add, pieces.map(weigh, like="mass"), pieces.logits))
        valid = pieces.valid & ~pieces.are_blurred(logs)
        logs, log_total = blend.normalized(pieces.units, logs)
        return cls(pieces, logs, log_total, valid & ~jnp.isnan(log_total))

    @property
    def dtype(self) -> Any:
        """The float type of the computation."""
        return self.log_total.dtype

    def or_nan(self, value: Array) -> Array:
        """`value` with NaN, or the count that stands for it, in the invalid elements."""
        return counts.or_nan(self.valid, self.pieces.guard_edges(value))

    def weights(self) -> list[Array]:
        """The weights themselves, which may underflow."""
        return [unit * jnp.exp(log) for unit, log in zip(self.pieces.units, self.logs, strict=True)]

    def log_mean(self, logs: list[Array]) -> Array:
        """log of the mean of the pieces' exp(log)."""
        terms = [
            jnp.where(own == -jnp.inf, -jnp.inf, own + log)
            for own, log in zip(self.logs, logs, strict=True)
        ]
        known = self.valid & ~functools.reduce(jnp.logical_or, map(jnp.isnan, logs))
        return counts.or_nan(known, blend.log_sum(self.pieces.units, terms))

    def mean(self, values: list[Array]) -> Array:
        """The mean of the pieces' values. One without weight may be infinite or NaN."""
        return self.or_nan(blend.mean(self.pieces.units, self.logs, values))

    def spread(self, spreads: list[blend.Spread]) -> tuple[Array, Array]:
        """The variance and the standard deviation, from the pieces' moments."""
        forms = blend.spread(self.pieces.units, self.logs, spreads).both_forms()
        return self.or_nan(forms[0]), self.or_nan(forms[1])

    def of_heaviest(self, values: list[Array]) -> Array:
        """The value of the piece with the most weight."""
        weights = lax.stop_gradient(self.weights())
        best, most = filled(values[0], values[0].dtype, weights), weights[0]
        for value, weight in zip(values[1:], weights[1:], strict=True):
            best, most = jnp.where(weight > most, value, best), jnp.maximum(weight, most)
        return best


_log_density = elementwise_jvp(
    functools.partial(whole_log_prob, guarded=False), store=stored_together
)


def _log_height(piece: Piece, point: Array) -> Array:
    """The component's own log-density at the piece, where that is a `point`."""
    family, own = piece.family, piece.interval.inner
    x = jnp.where(point, piece.low, jnp.inf)
    if own is None and family.normalized:
        return (_log_density if family._verified else whole_log_prob)(family, x)
    return queries.log_prob(family, own or UNBOUNDED, x, None)
