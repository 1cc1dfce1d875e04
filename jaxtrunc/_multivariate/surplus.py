"""Proposals under more constraints than their rank.

The tilt is that of a box on the most binding rows. Each further row then acts in two ways:

- It narrows the interval of the last coordinate that it involves (Genz and Kwong 2000).
- Where it holds, 1 = exp(force · slack) exp(-force · slack). The first factor moves the box's mean
  into the region, and the second goes to the weight.

Both can only lower a weight, whatever the forces are. The best ones are Lagrange's multipliers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.fusion import stored_if_large
from jaxtrunc._core.trees import select
from jaxtrunc._multivariate import interior
from jaxtrunc._multivariate.pivots import Pivots, greatest, ordered
from jaxtrunc._multivariate.region import Box, full_precision, identity
from jaxtrunc._multivariate.tilt import Saddle, Tilt
from jaxtrunc._sampling.randomness import shares
from jaxtrunc._special.derivatives import moving, sparse_jvp, with_leaves
from jaxtrunc._special.elementary import divide, tiny


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_derivatives(
    first: Callable[..., Array], second: Callable[..., Array], value: Array, *given: Any
) -> Array:
    """A number, with the gradient of `first(*given)` and the Hessian of `second(*given)`."""
    return value


@functools.partial(with_derivatives.defjvp, symbolic_zeros=True)
@full_precision
def _with_derivatives_jvp(
    first: Any, second: Any, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    (leaves, structure), steps = jax.tree.flatten(primals[1:]), jax.tree.leaves(tangents[1:])
    places = moving(steps)

    @full_precision
    def gradient(function: Callable[..., Array], leaves: list[Array]) -> tuple[Array, list[Array]]:
        return jax.value_and_grad(
            lambda values: function(
                *jax.tree.unflatten(structure, with_leaves(leaves, places, values))
            )
        )([leaves[i] for i in places])

    found = jax.custom_jvp(functools.partial(gradient, first))
    found.defjvp(
        lambda x, dx: (found(*x), sparse_jvp(functools.partial(gradient, second), x, dx)[1]),
        symbolic_zeros=True,
    )
    value, slopes = found(leaves)
    terms = ((slope * steps[i]).sum() for slope, i in zip(slopes, places, strict=True))
    return value, sum(terms, jnp.zeros_like(value))


@jax.custom_jvp
def kinked(where: Array, x: Array) -> Array:
    """x, with NaN for its second derivatives `where` it has kinks that move."""
    return x


@jax.custom_jvp
def _one(where: Array, x: Array) -> Array:
    return jnp.ones_like(x)


kinked.defjvps(None, lambda step, _, where, x: step * _one(where, x))
_one.defjvps(None, lambda step, _, where, x: step * jnp.where(where, jnp.nan, jnp.zeros_like(x)))


# What the log of the acceptance may lose to the rows that do not bind.
_LOSS = 0.1


class Surplus(NamedTuple):
    """The further rows, for v the tilt's coordinates: low <= coefficients v <= high.

    Each has the coefficient 1 on its `last` coordinate, and none after it.
    """

    coefficients: Array
    low: Array
    high: Array
    last: Array
    pull: Array  # the sum of force · slack is pull · v + `slack`
    slack: Array
    inside: Array  # a v in the region
    places: Array  # of the pivots
    force: Array  # on each row, upward in the data's units
    bound: Array  # whence it pushes

    def penalty(self, values: Array, stretch: Array) -> Array:
        """The sum of force · slack, with all bounds `stretch` times as far from the origin."""
        return self.pull @ values + stretch * self.slack

    def sweep(self, tilt: Tilt, uniforms: Array, stretch: Array) -> tuple[Array, Array]:
        """The log-weights and the coordinates, as `sweep.sweep` makes them."""
        ends = [divide(end[:, None], 1 / stretch[None]) for end in (self.low, self.high)]

        @jax.checkpoint
        def advance(state: tuple[Array, Array], given: Any) -> tuple[Any, Any]:
            (shifts, sums), (place, own, column, uniform) = state, given
            active = (self.last == place)[:, None]
            low = greatest(own.low, jnp.where(active, ends[0] - sums, -jnp.inf))
            high = -greatest(-own.high, jnp.where(active, sums - ends[1], -jnp.inf))
            open_ = low < high
            low, high = stored_if_large(select(open_, (low, high), (own.low, own.high)))
            own, shift = own._replace(low=low, high=high), stored_if_large(shifts[place])
            value = stored_if_large(own.slab(shift).quantile(*shares(uniform)))
            shifts += jnp.outer(own.slopes, (value - own.mean) - shift)
            return (shifts, sums + jnp.outer(column, value)), (shift, value, low, high, open_)

        start = tilt.residual + jnp.zeros_like(uniforms)
        rows = tilt._replace(slopes=tilt.slopes.T)
        given = jnp.arange(len(uniforms)), rows, self.coefficients.T, uniforms
        sums = jnp.zeros_like(uniforms, shape=(len(self.low), uniforms.shape[1]))
        shifts, values, low, high, open_ = lax.scan(advance, (start, sums), given)[1]
        alive = open_.all(0)
        log_weight = stored_if_large(tilt._replace(low=low, high=high).log_weight(shifts)).sum(0)
        log_weight = kinked((self.last >= 0).any(), log_weight - self.penalty(values, stretch))
        log_weight = jnp.where(alive, log_weight, -jnp.inf)
        return log_weight, jnp.where(alive[None], values, jnp.outer(self.inside, stretch))


def relaxed(box: Box) -> tuple[Box, Saddle, Surplus]:
    """The box on the pivots, the saddle point once its mean is moved, and the other rows."""
    centre = interior.centre(box)
    whole = box._replace(
        low=jnp.full_like(box.low, -jnp.inf),
        high=jnp.full_like(box.low, jnp.inf),
        root=identity(box.root),
    )
    box = select(centre.valid, box, whole)._replace(valid=centre.valid)
    pivots = Pivots.of(box, jnp.where(centre.valid, (1 / centre.slack).sum(0), 0))
    own, count = pivots.box, len(pivots.places)

    force = _forces(pivots)
    valid = own.valid & jnp.isfinite(force).all()
    force = jnp.where(valid, force, 0)
    rows = own.constrained(own.root)
    moved = own.loc + own.root @ (force @ pivots.coefficients @ rows)
    saddle = Saddle.of(own._replace(loc=moved, valid=valid))

    frame = saddle.frame
    bound = jnp.where(force > 0, pivots.low, jnp.where(force < 0, pivots.high, 0))
    coefficients = pivots.coefficients[:, frame.order]
    start, coefficients = coefficients @ saddle.origin, coefficients * frame.scale[None]
    places = jnp.arange(count)[None]
    last = jnp.where(coefficients != 0, places, -1).max(1)
    slope = jnp.where(last < 0, 1, jnp.where(places == last[:, None], coefficients, 0).sum(1))
    inside = (own.constrained(centre.x)[frame.order] - saddle.origin) / frame.scale
    surplus = Surplus(
        divide(coefficients, slope[:, None]),
        *ordered(pivots.low - start, pivots.high - start, slope),
        last,
        force @ coefficients,
        force @ (start - bound),
        lax.stop_gradient(jnp.where(valid, inside, 0)),
        pivots.places,
        force,
        bound + pivots.fixed,
    )
    return own, saddle, surplus


def _forces(pivots: Pivots) -> Array:
    """The further rows are walls, while the pivots repel about as a truncated normal's mean is."""
    pivots = lax.stop_gradient(pivots)
    own, count = pivots.box, len(pivots.low)
    assert own.matrix is not None
    scale = jnp.abs(jnp.diagonal(jnp.linalg.qr(own.constrained(own.root).T, "r")))

    def strength(slack: Array) -> Array:
        hard = jnp.full_like(slack[:, :count], _LOSS / count)
        return jnp.concatenate([hard, interior.like_a_mean(slack[:, count:] / scale[None])], 1)

    both = own._replace(
        low=jnp.append(pivots.low, own.low),
        high=jnp.append(pivots.high, own.high),
        matrix=jnp.concatenate([pivots.coefficients @ own.matrix, own.matrix]),
    )
    force = interior.centre(both, strength).force[:, :count]
    net = force[0] - force[1]
    return jnp.where(jnp.abs(net) > tiny(net), net, 0)
