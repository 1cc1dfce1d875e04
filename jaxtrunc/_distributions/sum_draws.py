"""Exact draws of a sum, cut or not."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrunc._backend.context import known_size, on_a_mesh
from jaxtrunc._backend.loops import any_anywhere
from jaxtrunc._core.batches import flattened
from jaxtrunc._core.cut import Fault, Restriction
from jaxtrunc._core.trees import with_rank
from jaxtrunc._distributions.sums import Sum
from jaxtrunc._numerics.chunks import where_hard
from jaxtrunc._sampling.batching import Plan, positions
from jaxtrunc._sampling.draws import draw
from jaxtrunc._sampling.randomness import Words, numbered, subkey, two_keys

# With up to so many draws of each law, uncut sums are tried first, in up to so many rounds.
_FEW, _ROUNDS = 16, 256
_HARD_CHUNK = 8

# A place near each draw, the draw's distance from it, and the number of proposals.
Drawn = tuple[Array, Array, Array]


def _part(law: Restriction, key: Words, plan: Plan, origin: Any) -> tuple[Array, Any, Any]:
    own = plan._replace(method=law.family._methods.samplers[0], impute=False, extra="info")
    return draw(law, key, own, origin, (False, False), None)


def uncut(law: Sum, key: Words, plan: Plan, origin: Array) -> tuple[Array, Array, Fault | None]:
    """X + Y - origin, the proposals, and where a user's density breached its envelope."""
    key, other_key = two_keys(key)
    x, first, breach = _part(Restriction(law._base, *law.bounds or ()), key, plan, origin)
    y, second, _ = _part(Restriction(law._noise, *law.other_bounds or ()), other_key, plan, None)
    return x + y, jnp.maximum(first.proposals, second.proposals), breach


def _in_turn(law: Restriction, key: Words, plan: Plan) -> tuple[Drawn, Fault | None]:
    """X given the interval, which takes an integral for each law; and then Y on what X leaves."""
    family: Any = law.family
    latent, (key, other_key) = family._given_between(law.low, law.high), two_keys(key)
    x, first, breach = _part(Restriction(latent, valid=law.valid), key, plan, None)
    latent = latent._with_rank(x.ndim)
    low, high = latent._window(x)
    y, second, _ = _part(Restriction(latent._noise, low, high), other_key, plan, None)
    centre, proposals = latent.origin + jnp.zeros_like(x), (first.proposals, second.proposals)
    return (centre, x + jnp.where(low == high, low, y), jnp.maximum(*proposals)), breach


def cut(law: Restriction, key: Words, plan: Plan) -> tuple[Drawn, Fault | None]:
    """Draws of a resolved law. The first uncut sum that falls within its interval is one."""
    family: Any = law.family
    size, shape = known_size(plan.shape), plan.shape
    plain = family._base._verified and not family._shared_fields and not on_a_mesh(law)
    if not plain or not size or size > _FEW * law.valid.size:
        return _in_turn(law, key, plan)
    low, high, valid = with_rank((law.low, law.high, law.valid), len(shape))
    centre = with_rank(family.peak(law.low, law.high), len(shape))

    def is_open(offset: Array) -> Array:
        return valid & (low < high) & jnp.isnan(offset)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        round_, old, proposals = state
        new = uncut(family, subkey(key, round_ + 3), plan, centre)[0]
        found = is_open(old) & (new >= low - centre) & (new <= high - centre)
        return round_ + 1, jnp.where(found, new, old), proposals + is_open(old).astype(np.int32)

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < _ROUNDS) & any_anywhere(is_open(state[1]))

    def slowly(family: Any, low: Array, high: Array, numbers: Array) -> tuple[Array, Array]:
        own = *key[:2], np.uint32(0), numbers
        rows = Restriction(family, low, high).resolved()
        return _in_turn(rows, own, plan._replace(shape=numbers.shape))[0][:2]

    start = jnp.uint32(0), jnp.full(shape, jnp.nan, low.dtype), jnp.zeros(shape, np.int32)
    _, offset, proposals = lax.while_loop(goes_on, attempt, start)
    rows = family, low, high, numbered(key, positions(shape))[1]
    hard, rows, easy = flattened((is_open(offset), rows, (centre, offset)), shape)
    centre, offset = (x.reshape(shape) for x in where_hard(hard, slowly, rows, easy, _HARD_CHUNK))
    return (centre, offset, jnp.maximum(proposals, 1)), None
