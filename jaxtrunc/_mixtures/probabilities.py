"""The compiled queries of a mixture's weights, probabilities and quantiles."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._core.batches import changed
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import with_rank
from jaxtrunc._mixtures.gradients import implicit
from jaxtrunc._mixtures.mixture import Mixture, compiled
from jaxtrunc._mixtures.pieces import Pieces, Shares
from jaxtrunc._numerics import blend
from jaxtrunc._queries import censoring, queries
from jaxtrunc._queries.censoring import endless
from jaxtrunc._special import counts
from jaxtrunc._special.derivatives import elementwise_jvp
from jaxtrunc._special.elementary import both_tails, with_value
from jaxtrunc._univariate.levels import Level, bisected, by_log_tails


def in_batch(mixture: Mixture, value: Array) -> Array:
    """A result over all pieces without their axis, and broadcast with the batch."""
    return jnp.broadcast_to(value[0], jnp.broadcast_shapes(mixture.batch_shape, value.shape[1:]))


def _axis_last(mixture: Mixture, rows: Array) -> Array:
    return jnp.moveaxis(jnp.broadcast_to(rows, (len(rows), *mixture.batch_shape)), 0, -1)


@jax.jit
def weights(mixture: Mixture) -> Array:
    shares = Shares.of(mixture, "mass")
    units, logs = shares.by_component()
    each = _axis_last(mixture, shares.or_nan(units * jnp.exp(logs)))
    return with_value(each, jnp.minimum(each, 1))


@jax.jit
def after_the_cut(mixture: Mixture) -> tuple[Array, Array, Interval]:
    """The weights and logits of the cut components, and their bounds, all on the last axis.

    A component that is left without weight stays whole.
    """
    shares, interval = Shares.of(mixture, "mass"), mixture.interval
    units, logs = shares.by_component()
    units, logs = _axis_last(mixture, shares.or_nan(units)), _axis_last(mixture, logs)
    if mixture.layout != "union":
        interval = changed(interval, lambda x, _: x[..., None])
    low, high = (
        None
        if bound is None
        else jnp.where(logs > -jnp.inf, with_rank(bound, logs.ndim), sign * endless(bound))
        for bound, sign in ((interval.low, -1), (interval.high, 1))
    )
    return units, logs, Interval(low, high, interval.strict)


@jax.jit
def ends(mixture: Mixture) -> tuple[Array, ...]:
    pieces = Pieces.of(mixture, mixture._joint_type(), 0, "density")
    return tuple(in_batch(mixture, end) for end in pieces.ends())


@jax.jit
def underived(mixture: Mixture, value: Array) -> Array:
    return Pieces.of(mixture, value.dtype, value.ndim, None).underived(value[None])[0]


def _at_most_zero(log: Array) -> Array:
    return with_value(log, jnp.minimum(log, 0))


@compiled()
def log_mass(mixture: Mixture) -> Array:
    pieces = Pieces.of(mixture, mixture._joint_type(), 0, "mass")
    each = [piece._replace(log_weight=None) for piece in pieces.each]
    value = Shares.among(dataclasses.replace(pieces, each=each), weigh_points=False).log_total
    valid = pieces.valid & ~jnp.isnan(value)  # blurred weights do not harm their sum
    if mixture.layout != "union":
        value -= blend.log_sum(pieces.units, pieces.logits)
    elif pieces.hull is not None:
        value += queries.log_mass(pieces.each[0].family, pieces.hull)
    value = jnp.where(pieces.has_mass(), _at_most_zero(value), -jnp.inf)
    return counts.or_nan(valid, pieces.underived(value, cut_off=True))[0]


def _tails_of(shares: Shares, x: Array, fractional: Array | None = None) -> tuple[Array, Array]:
    """log P(X <= x) and log P(X > x). The smaller gives the other all its digits."""
    each = [
        queries.log_tails(piece.family, piece.bounds, x, fractional) for piece in shares.pieces.each
    ]
    lower, upper = (shares.log_mean(list(tails)) for tails in zip(*each, strict=True))
    smaller = shares.pieces.underived(jnp.where(lower < upper, lower, upper))
    return elementwise_jvp(both_tails)(lower < upper, smaller)


@compiled(searches=True)
def log_tails(mixture: Mixture, x: Array, fractional: Array | None) -> tuple[Array, Array]:
    dtype = mixture._joint_type(None if mixture.discrete else x)
    shares = Shares.among(Pieces.of(mixture, dtype, x.ndim, "mass"))
    lower, upper = _tails_of(shares, x if mixture.discrete else x.astype(dtype), fractional)
    return lower[0], upper[0]


@compiled()
def log_prob_between(mixture: Mixture, rows: Interval, ordered: Array | None) -> Array:
    bounds, shares = jax.tree.leaves(rows), Shares.of(mixture, "mass", rows)
    if not mixture.discrete:
        rows = jax.tree.map(lambda x: x.astype(shares.dtype), rows)
    rows = with_rank(rows, shares.valid.ndim)
    each = [
        censoring.log_prob_between(x.family, rows.within(x.bounds), ordered)
        for x in shares.pieces.each
    ]
    value = shares.pieces.underived(shares.log_mean(each))
    if mixture.discrete or len(bounds) < 2 or any(rows.strict):
        return _at_most_zero(value)[0]
    return jnp.where(rows.low == rows.high, value, _at_most_zero(value))[0]


@compiled(searches=True)
def quantile(mixture: Mixture, level: Level) -> Array:
    shares = Shares.of(mixture, "mass", level)
    (low, high), tails = shares.pieces.ends(), Partial(_tails_of, shares)
    level = level.typed(shares.dtype, shares.valid)

    def usual(level: Level) -> Array:
        before, x = bisected(tails, low, high, level)
        if mixture.discrete:
            return x
        # Where the density falls by much within one float, most of the mass is nearer to the last.
        fixed, both = lax.stop_gradient(shares), jnp.stack([before, x])
        logs = jax.vmap(fixed.log_mean)([piece.log_prob(both) for piece in fixed.pieces.each])
        x = jnp.where((logs[0] > logs[1] + 1) & (logs[0] < jnp.inf), before, x)
        x = jnp.clip(x, *lax.stop_gradient((low, high)))
        return implicit(x[0], mixture, jnp.zeros((), x.dtype), level.probabilities()[0][0])[None]

    x = level.where(level.is_inner).by_depth(
        usual, functools.partial(by_log_tails, tails, low, high)
    )
    return shares.or_nan(level.with_ends(x, low, high))[0]
