"""One-sided derivatives of a count law that has become a point mass, such as `Poisson(0)`.

As its parameter leaves the edge, the next two counts gain weight at first and second order. So to
that order it is a law on three counts. Third derivatives are NaN.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Edge, Hooks
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.trees import with_rank
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import refusal
from jaxtrunc._special.elementary import with_value


class Leak(NamedTuple):
    """The weights of the two neighbours within an interval. Their values are 0."""

    edge: Edge
    first: Array
    second: Array

    @classmethod
    def of(cls, edge: Edge, *bounds: tuple[Any, Any]) -> "Leak":
        """Within all these pairs of bounds, which are not yet cut to the support."""
        weights = []
        for step, weight in ((1, edge.first), (2, edge.second)):
            k, inside = edge.point + step * edge.direction, edge.where
            for low, high in bounds:
                inside &= (True if low is None else k >= low) & (
                    True if high is None else k <= high
                )
            weights.append(jnp.where(inside, weight, 0))
        return cls(edge, *weights)

    def log_total(self) -> Array:
        """The log of all three weights."""
        return (self.first + self.second) - self.first * self.first / 2

    def moments(self) -> tuple[Array, Array]:
        """The mean less the point, and the variance."""
        first, second = self[1:]
        mean = (first + 2 * second) - first * first
        return self.edge.direction.astype(mean.dtype) * mean, (
            first + 4 * second
        ) - 2 * first * first

    def moved(self, value: Array, term: Array) -> Array:
        """`value`, with the derivatives of `term` wherever it is finite on the edge."""
        term += refusal(2, self.edge.first, self.edge.where)
        return jnp.where(
            self.edge.where & jnp.isfinite(value),
            with_value(term + jnp.zeros_like(value), value),
            value,
        )


def log_share(value: Array, whole: Restriction, low: Any, high: Any) -> Array:
    """`value`, the log-probability of [low, high] under `whole`, with its derivatives."""
    if (edge := whole.family._edge()) is None:
        return value
    total, part = Leak.of(edge, whole[1:3]), Leak.of(edge, whole[1:3], (low, high))
    return total.moved(value, part.log_total() - total.log_total())


def log_tails(logs: tuple[Array, Array], law: Restriction, x: Array) -> tuple[Array, Array]:
    """The same for the log-cdf and the log-sf at x."""
    if law.family._edge() is None:
        return logs
    return log_share(logs[0], law, None, x), log_share(logs[1], law, counts.add(x, 1), None)


def moment(value: Array, law: Restriction, order: int) -> Array:
    """The same for the mean, or for the variance at order 2."""
    if (edge := law.family._edge()) is None:
        return value
    leak = Leak.of(edge, law[1:3])
    return jnp.where(
        edge.where, value + leak.moved(jnp.zeros_like(value), leak.moments()[order - 1]), value
    )


def underived(value: Array, *laws: Any, where: Any = True) -> Array:
    """`value`, with NaN for its derivatives in a parameter of these laws that is on its edge."""
    for family in jax.tree.leaves(laws, is_leaf=lambda x: isinstance(x, Hooks)):
        if isinstance(family, Hooks) and (edge := family._edge()) is not None:
            zero = refusal(0, edge.first, edge.where & where).astype(value.dtype)
            value += with_rank(zero, value.ndim)
    return value
