"""Draws of a mixture: each picks a piece, and is then drawn from that."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import filled, select, with_rank
from jaxtrunc._mixtures.alike import grouped
from jaxtrunc._mixtures.checks import validate
from jaxtrunc._mixtures.implicit import implicit
from jaxtrunc._mixtures.pieces import Mixture, Pieces
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._mixtures.valleys import guarded
from jaxtrunc._queries import members
from jaxtrunc._sampling import randomness
from jaxtrunc._sampling.batching import positions
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._special import counts


class _Group(NamedTuple):
    """Pieces of one form as one law, with the parameters of the piece that each draw picked."""

    family: Hooks
    interval: Interval
    key: Array
    used: Array


def _picks(weights: list[Array], keys: Array, shape: tuple[int, ...]) -> Array:
    """Each piece in turn may take over. Unlike a running sum, that keeps small weights whole."""
    pick, before = jnp.zeros(shape, jnp.int32), weights[0]
    for i, weight in enumerate(weights[1:], 1):
        words = randomness.key_words(keys[i - 1])
        p, q = randomness.shares(randomness.fine_uniform(words, positions(shape), weight.dtype))
        pick, before = jnp.where(p * before < q * weight, i, pick), before + weight
    return pick


@functools.partial(jax.jit, static_argnames="shape")
def _choose(
    mixture: Mixture, key: Array, origin: Array | None, shape: tuple[int, ...]
) -> tuple[list[_Group], Array | None, Array]:
    mixture, origin = lax.stop_gradient((mixture, origin))
    shares = Shares.among(Pieces.of(mixture, mixture._joint_type(origin), 0))
    each, rank = shares.pieces.each, len(shape)
    # A user's density is inspected alone.
    alone = [not x.family._verified or bool(x.family._shared_fields) for x in each]
    forms = grouped([jax.tree.structure((x.family, x.interval)) for x in each], alone)
    keys = jax.random.split(key, len(forms) + len(each) - 1)
    pick, groups = _picks(with_rank(shares.weights(), rank), keys[len(forms) :], shape), []
    for number, (first, *others) in enumerate(forms):
        law, used = (each[first].family, each[first].interval), pick == first
        for i in others:
            law = select(pick == i, *with_rank(((each[i].family, each[i].interval), law), rank))
            used |= pick == i
        (family, interval), batch = law, shape if others else mixture.batch_shape()
        if interval.batch_shape(family) != batch:
            interval = interval.broadcast(batch, mixture.discrete)
        groups.append(_Group(family, interval, keys[number], used))
    if origin is not None and not mixture.discrete:
        origin = origin.astype(shares.dtype)
    return groups, origin, with_rank(shares.valid, rank)


@jax.jit
def _merge(
    mixture: Mixture, origin: Array | None, results: list[Any], used: list[Array], valid: Array
) -> tuple[Array, SampleInfo | None]:
    x, info = results[0]
    for mask, result in zip(used[1:], results[1:], strict=True):
        x, info = select(mask, result, (x, info))
    if not mixture.discrete:
        zero = jnp.zeros((), x.dtype)
        x = implicit(x, mixture, zero if origin is None else origin.astype(x.dtype), zero)
        x = guarded(x, mixture)
    if info is not None:
        info = SampleInfo(info.accepted & valid, info.proposals * filled(valid, jnp.int32))
    return counts.or_nan(valid, x), info


def sample(
    mixture: Mixture, key: Array, sample_shape: Any, origin: Any, **options: Any
) -> tuple[Array, Any]:
    """The draws, and their info or None. The options are those of `members.sample`."""
    inputs.require_key(key)
    shape = inputs.as_shape("sample_shape", sample_shape) + mixture.batch_shape()
    if origin is not None:
        origin = members.as_origin(mixture.laws[0][0], origin)
        members.require_fit(origin, shape)
    validate(mixture, like=origin)
    groups, fixed_origin, valid = _choose(mixture, key, origin, shape)
    results = []
    for family, interval, own_key, _ in groups:
        lead = shape[: len(shape) - len(interval.batch_shape(family))]
        results.append(
            members.sample(family, interval, own_key, lead, origin=fixed_origin, **options)
        )
    return _merge(mixture, origin, results, [group.used for group in groups], valid)
