"""Draws of a mixture: each picks a component, and is then drawn from that."""

import functools
import itertools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core.trees import entry, filled, select, with_rank
from jaxtrunc._mixtures.gradients import guarded, implicit, log_prob_beside, nearest_origin
from jaxtrunc._mixtures.mixture import Mixture
from jaxtrunc._mixtures.pieces import Piece, Pieces, Shares
from jaxtrunc._numerics import blend
from jaxtrunc._queries.single import Single
from jaxtrunc._sampling import randomness
from jaxtrunc._sampling.batching import Plan, positions
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._special import counts


class _Source(NamedTuple):
    """Pieces of one form as one law, with the parameters of the component that each draw picked.

    A user's density is too costly to set up for each draw. Its components all draw instead, along
    an axis in front of the batch, and `pick` says whose draw counts.
    """

    law: Single
    key: Array
    used: Array
    pick: Array | None


def _second_wins(first: Array, second: Array, key: Array, shape: tuple[int, ...]) -> Array:
    """A choice between two weights. Unlike a running sum of many, it keeps a small one whole."""
    uniform = randomness.fine_uniform(randomness.key_words(key), positions(shape), first.dtype)
    p, q = randomness.shares(uniform)
    return p * with_rank(first, len(shape)) < q * with_rank(second, len(shape))


def _pick_within(weights: Array, key: Array, shape: tuple[int, ...]) -> Array:
    """One of the weights along a leading axis for each draw, down a tree of their sums."""
    if len(weights) == 1:
        return jnp.zeros(shape, jnp.int32)
    weights = jnp.pad(weights, [(0, len(weights) % 2)] + [(0, 0)] * (weights.ndim - 1))
    own, rest = jax.random.split(key)
    pair = 2 * _pick_within(weights[0::2] + weights[1::2], rest, shape)
    wins = _second_wins(entry(weights, pair), entry(weights, pair + 1), own, shape)
    return pair + wins.astype(pair.dtype)


def _picked(piece: Piece, pick: Array) -> Single:
    def row(x: Array, _: int) -> Array:
        return entry(x, pick) if len(x) > 1 else x[0]

    return Single(piece.family, piece.interval)._rebatched(row)


@functools.partial(jax.jit, static_argnames="shape")
def _choose(
    mixture: Mixture, key: Array, origin: Array | None, shape: tuple[int, ...]
) -> tuple[list[_Source], Array | None, Array]:
    mixture, origin = lax.stop_gradient((mixture, origin))
    shares = Shares.among(Pieces.of(mixture, mixture._joint_type(origin), 0, "density"))
    each, weights, rank = shares.pieces.each, shares.weights(), len(shape)
    forms: dict[Any, list[int]] = {}
    for i, piece in enumerate(each):
        plain = piece.family._verified and not piece.family._shared_fields
        forms.setdefault(jax.tree.structure(piece[:2]) if plain else i, []).append(i)
    keys = jax.random.split(key, len(forms) + len(each) - 1 + (not shares.pieces.are_apart))

    # Each piece in turn may take a draw over from all those before it.
    totals, chosen = [blend.total([x])[0] for x in weights], jnp.zeros(shape, jnp.int32)
    for i, before in enumerate(itertools.accumulate(totals[:-1]), 1):
        chosen = jnp.where(
            _second_wins(before, totals[i], keys[len(forms) + i - 1], shape), i, chosen
        )

    sources, batch = [], mixture.batch_shape
    for number, (form, places) in enumerate(forms.items()):
        picks = [
            _pick_within(weights[i], keys[-1], shape) if len(weights[i]) > 1 else chosen
            for i in places
        ]
        used = functools.reduce(operator.or_, (chosen == i for i in places))
        if isinstance(form, int) and len(weights[form]) > 1:
            law = Single(*each[form][:2]).broadcast((len(weights[form]), *batch))
            sources.append(_Source(law, keys[number], used, picks[0]))
            continue
        law, *others = (_picked(each[i], pick) for i, pick in zip(places, picks, strict=True))
        for i, other in zip(places[1:], others, strict=True):
            law = select(chosen == i, *with_rank((other, law), rank))
        own = shape if others or len(weights[places[0]]) > 1 else batch
        sources.append(
            _Source(law if law.batch_shape == own else law.broadcast(own), keys[number], used, None)
        )
    if origin is not None and not mixture.discrete:
        origin = origin.astype(shares.dtype)
    return sources, origin, with_rank(shares.valid[0], rank)


@jax.jit
def _merge(
    mixture: Mixture, origin: Array | None, results: list[Any], sources: list[Any], valid: Array
) -> tuple[Array, SampleInfo | None]:
    merged: Any = None
    for result, (used, pick) in zip(results, sources, strict=True):
        if pick is not None:
            axis = pick.ndim - len(mixture.batch_shape)
            result = jax.tree.map(lambda x, a=axis, i=pick: entry(jnp.moveaxis(x, a, 0), i), result)
        merged = result if merged is None else select(used, result, merged)
    x, info = merged
    if not mixture.discrete:
        zero = jnp.zeros((), x.dtype)
        x = implicit(x, mixture, zero if origin is None else origin.astype(x.dtype), zero)
        x = guarded(x, mixture)
    if info is not None:
        info = SampleInfo(info.accepted & valid, info.proposals * filled(valid, jnp.int32))
    return counts.or_nan(valid, x), info


def sample(
    mixture: Mixture, key: Array, plan: Plan, origin: Array | None, ceiling: Array | None
) -> tuple[Array, Any]:
    """The draws, and the plan's `extra`."""
    if plan.extra == "log_prob":
        x = sample(mixture, key, plan := plan._replace(extra=None), origin, ceiling)[0]
        nearest = nearest_origin(mixture, x)
        return x, log_prob_beside(mixture, nearest, sample(mixture, key, plan, nearest, ceiling)[0])
    sources, fixed, valid = _choose(mixture, key, origin, plan.shape)
    results, lead = [], len(plan.shape) - len(mixture.batch_shape)
    for law, own_key, _, pick in sources:
        own, (shift, most) = plan, (fixed, ceiling)
        if pick is not None:
            own = plan._replace(shape=plan.shape[:lead] + law.batch_shape)
            wide = with_rank((fixed, ceiling), len(plan.shape))
            shift, most = jax.tree.map(lambda x: jnp.expand_dims(x, lead), wide)
        results.append(law.draw(own_key, own, shift, most))
    return _merge(mixture, origin, results, [source[2:] for source in sources], valid)
