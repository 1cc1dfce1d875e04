"""From a key to finished draws: the method, their derivatives, rounding and failures."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.context import known_size
from jaxtrunc._backend.fusion import pinned
from jaxtrunc._core.cut import NOT_CONCAVE, Cut, Fault, Restriction
from jaxtrunc._core.trees import filled
from jaxtrunc._integrators import inversion as piecewise
from jaxtrunc._sampling.batching import Plan, draw_offsets, positions, without_loop
from jaxtrunc._sampling.randomness import Randomness, Words, fine_uniform, key_words, shares
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import clamp, huge, next_up
from jaxtrunc._univariate.anchoring import make_cut
from jaxtrunc._univariate.dispatch import is_piecewise
from jaxtrunc._univariate.inspection import locate
from jaxtrunc._univariate.integrals import total_mass
from jaxtrunc._univariate.quantiles import (
    continuous_quantile,
    count_quantile,
    for_quantiles,
    implicit_offset,
)


class SampleInfo(NamedTuple):
    """How the draws went. Both arrays have the shape of the draws.

    Attributes:
        accepted: Whether each draw is exact, rather than NaN or imputed.
        proposals: How many proposals each draw took.
    """

    accepted: Array
    proposals: Array

    @property
    def acceptance_rate(self) -> Array:
        """All accepted draws over all proposals."""
        return jnp.mean(self.accepted, dtype=float) / jnp.mean(self.proposals, dtype=float)

    @property
    def failure_rate(self) -> Array:
        """The share of draws that were not accepted."""
        return jnp.mean(~self.accepted, dtype=float)


def draw(
    law: Restriction,
    key: Array,
    plan: Plan,
    origin: Array | None,
    strict: tuple[Any, Any],
    impute: bool,
    ceiling: Array | None,
) -> tuple[Array, SampleInfo, Fault | None]:
    """The draws, their info, and where a user's density breached the envelope.

    Counts above a `ceiling` become it, so that one that overflows need not fail.
    """
    family, rank, words = law.family, len(plan.shape), key_words(key)
    discrete = family.discrete
    remade = plan.method != "inverse" and family._verified and not family._shared_fields
    if remade and discrete:  # rounding could give each new cut another anchor
        law = law._replace(peak=pinned(family.peak(*law.ends())))
    cut: Any = for_quantiles(law) if plan.method == "inverse" else make_cut(law)
    wide, sample_axes = cut.with_rank(rank), tuple(range(rank - cut.valid.ndim))
    shift = jnp.zeros((), cut.low.dtype) if origin is None else origin
    sound, breach = wide.valid & ~counts.is_nan(shift), None

    if plan.method == "inverse":
        if is_piecewise(family):
            uniform = fine_uniform(words, positions(plan.shape), family.dtype)
            p, q = (filled(u, u.dtype, wide.valid) for u in shares(uniform))
            x = piecewise.quantile(wide, p, q, shift, drawn=True)
            sound &= ~counts.is_nan(x)
        elif isinstance(cut, Restriction):
            x = without_loop(_by_inversion, (wide, shift), words, plan.shape, family.dtype)
        elif discrete:
            x = _count_by_inversion(wide, words, positions(plan.shape), shift)
        else:
            x = _by_inversion(fine_uniform(words, positions(plan.shape), cut.dtype), wide, shift)
        proposals, found = filled(wide.valid, jnp.int32, x), ~counts.is_nan(x)
    else:
        source = law if remade else cut
        t, proposals, offending = draw_offsets(lax.stop_gradient(source), words, plan)
        found = ~counts.is_nan(t)
        x = _place(wide, jnp.where(found, t, 0), shift)
        if offending is not None and known_size(offending.shape) != 0:
            breached = (offending != 0).any(sample_axes)
            places = jnp.where(offending != 0, locate(lax.stop_gradient(wide), offending), -jnp.inf)
            breach = Fault.of(jnp.where(breached, NOT_CONCAVE, 0), places.max(sample_axes))
            sound &= ~breached.reshape(wide.valid.shape)

    if discrete:
        x = x if ceiling is None else jnp.minimum(x, counts.add(ceiling, -shift))
        vast = _peaks_beyond(law.with_rank(rank), wide, ceiling) & ~counts.is_nan(shift)
        x = jnp.where(vast, counts.infinity(), x)
        overflowed = counts.is_infinite(x) & ((sound & found) | vast) & (not impute)
        found &= ~counts.is_infinite(x)
    if impute:
        mode = wide.family._mode_within(wide.low, wide.high)
        x = jnp.where(found, x, counts.add(mode, -shift) if discrete else mode - shift)
    if not discrete:
        x = clamp(
            x,
            *_limits(
                lax.stop_gradient(wide),
                lax.stop_gradient(shift),
                strict if origin is None else (False, False),
            ),
        )
    kept = sound & (found | impute)
    x = counts.or_nan(kept | overflowed if discrete else kept, x)
    return x, SampleInfo(sound & found, proposals), breach


def _peaks_beyond(law: Restriction, cut: Any, ceiling: Array | None) -> Array:
    """Where a built-in count law is valid, but has no cut, as its very mode overflows."""
    if not law.family._verified:
        return jnp.zeros((), bool)
    unclipped = True if ceiling is None else counts.is_infinite(ceiling)
    bounded = ~counts.is_infinite(cut.low) & ~counts.is_nan(cut.low)
    return counts.is_infinite(cut.anchor) & law.family._is_valid() & bounded & unclipped


def _place(cut: Cut, t: Array, origin: Array) -> Array:
    """x - origin at the accepted offset t."""
    if cut.family.discrete:
        return counts.add(t, counts.add(cut.anchor, -origin))
    zero = jnp.zeros((), t.dtype)
    return cut.family.coordinate().displace(cut.anchor, implicit_offset(t, cut, zero, zero), origin)


def _by_inversion(uniform: Array, cut: Restriction | Cut, origin: Array) -> Array:
    p, q = (filled(u, uniform.dtype, cut.valid) for u in shares(uniform))
    return continuous_quantile(cut, p, q, origin)


def _count_by_inversion(cut: Cut, key: Words, index: Array, origin: Array) -> Array:
    cut = lax.stop_gradient(cut)
    p, q = (filled(u, cut.dtype, cut.valid) for u in shares(fine_uniform(key, index, cut.dtype)))
    t = cut.family._quantile_route(cut.low, cut.high, p, q, cut.anchor)
    t = counts.add(count_quantile(cut, p, q), -cut.anchor) if t is None else t
    # A float cdf cannot tell close neighbours of a wide law apart, so integer bits do.
    spread = total_mass(cut)[0]
    if not cut.family._log_concave:  # a power of k changes within k counts, however wide the law
        spread = jnp.minimum(spread, cut.anchor.astype(cut.dtype) + 1)
    grain = counts.grain(jnp.maximum(jnp.abs(t).astype(cut.dtype), spread))
    last_digits = grain.astype(t.dtype) - 1
    whole_block = (
        (t & ~last_digits >= -cut.left) & (t | last_digits <= cut.right) & ~counts.is_infinite(t)
    )
    digits = Randomness(key, index, jnp.zeros((), int), cut.dtype).count_bits()
    t = jnp.where(whole_block, t ^ (digits & last_digits), t)
    return _place(cut, t, origin)


def _limits(cut: Cut, origin: Array, strict: tuple[Any, Any]) -> tuple[Array, Array]:
    """The lowest and highest x - origin: finite, and off a strict bound or the support's end."""
    start, end = cut.family._ends()
    low, high = cut.low - origin, cut.high - origin
    first = jnp.where(cut.low == start, next_up(start - origin), low)
    last = jnp.where(cut.high == end, -next_up(origin - end), high)
    first = jnp.where(cut.is_point, low, jnp.where(strict[0], next_up(low), first))
    last = jnp.where(cut.is_point, high, jnp.where(strict[1], -next_up(-high), last))
    return jnp.clip(first, -huge(low), high), jnp.clip(last, low, huge(high))
