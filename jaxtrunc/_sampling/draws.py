"""From a key to finished draws: the method, their derivatives, rounding and failures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._backend.context import known_size
from jaxtrunc._backend.fusion import pinned
from jaxtrunc._core.cut import NOT_CONCAVE, Cut, Fault, Restriction
from jaxtrunc._core.trees import filled
from jaxtrunc._integrators import inversion
from jaxtrunc._integrators.integrator import total_mass
from jaxtrunc._sampling.batching import Plan, draw_offsets, positions, without_loop
from jaxtrunc._sampling.randomness import Randomness, Words, fine_uniform, shares
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import clamp, huge, next_up
from jaxtrunc._univariate.anchoring import make_cut
from jaxtrunc._univariate.inspection import locate
from jaxtrunc._univariate.levels import Level
from jaxtrunc._univariate.mass import log_density_at
from jaxtrunc._univariate.quantiles import (
    closed_log_density,
    closed_quantile,
    count_quantile,
    implicit_offset,
    newton_quantile,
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


# Draws less their origin, and how to get the log-density at each before it is rounded.
Drawn = tuple[Array, Callable[[], Array] | None]


class ByBase(NamedTuple):
    """Draws less their origin that a family has made from those of other laws."""

    x: Array
    info: SampleInfo
    breach: Fault | None
    log_density: Callable[[], Array] | None = None


def draw(
    law: Restriction,
    words: Words,
    plan: Plan,
    origin: Array | None,
    strict: tuple[Any, Any],
    ceiling: Array | None,
) -> tuple[Array, Any, Fault | None]:
    """The draws, the plan's `extra`, and where a user's density breached the envelope.

    Counts above a `ceiling` become it, so that one that overflows need not fail.
    """
    family, rank = law.family, len(plan.shape)
    discrete, impute = family.discrete, plan.impute
    remade = plan.method != "inverse" and family._verified and not family._shared_fields
    if remade and discrete:  # of two equal modes, each new cut could round to another
        law = law._replace(peak=pinned(family.peak(*law.ends())))
    by_base, inverse = family._methods.by_base, plan.method == "inverse"
    cut: Any = family._methods.for_quantiles(law) if inverse or by_base else make_cut(law)
    wide, sample_axes = cut.with_rank(rank), tuple(range(rank - cut.valid.ndim))
    shift = jnp.zeros((), cut.low.dtype) if origin is None else origin
    sound, breach = wide.valid & ~counts.is_nan(shift), None

    if by_base is not None:
        x, (found, proposals), breach, log_density = by_base(law, words, plan, shift)
    elif inverse:
        x, log_density = family._methods.inversion(wide, words, plan.shape, shift)
        proposals, found = filled(wide.valid, jnp.int32, x), ~counts.is_nan(x)
    else:
        source = law if remade else cut
        t, proposals, offending = draw_offsets(lax.stop_gradient(source), words, plan)
        found = ~counts.is_nan(t)
        x, log_density = _place(wide, jnp.where(found, t, 0), shift)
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
        x = jnp.where(found, x, counts.or_nan(~counts.is_nan(mode), counts.less(mode, shift)))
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
    if plan.extra == "log_prob":
        assert log_density is not None
        return x, counts.or_nan(kept, jnp.where(wide.is_point, jnp.inf, log_density())), breach
    return x, SampleInfo(sound & found, proposals) if plan.extra else None, breach


def _peaks_beyond(law: Restriction, cut: Any, ceiling: Array | None) -> Array:
    """Where a built-in count law is valid, but has no cut, as its very mode overflows."""
    if not law.family._verified:
        return jnp.zeros((), bool)
    unclipped = True if ceiling is None else counts.is_infinite(ceiling)
    bounded = ~counts.is_infinite(cut.low) & ~counts.is_nan(cut.low)
    return counts.is_infinite(cut.anchor) & law.family._is_valid() & bounded & unclipped


def _place(cut: Cut, t: Array, origin: Array) -> Drawn:
    """The draws at the accepted offsets t."""
    if cut.family.discrete:
        return counts.add(t, counts.add(cut.anchor, -origin)), None
    t = implicit_offset(False, t, cut, *(jnp.zeros((), t.dtype),) * 2)
    return cut.family.coordinate().displace(cut.anchor, t, origin), lambda: log_density_at(cut, t)


def _tails(uniform: Array, law: Restriction | Cut) -> tuple[Array, Array]:
    p, q = (filled(u, uniform.dtype, law.valid) for u in shares(uniform))
    return p, q


def _uniform_tails(law: Any, key: Words, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Each draw's cdf and sf."""
    return _tails(fine_uniform(key, positions(shape), law.family.dtype), law)


def _closed_draw(uniform: Array, law: Restriction, origin: Array) -> Array:
    return closed_quantile(law, *_tails(uniform, law), origin)


def invert_formula(law: Restriction, key: Words, shape: tuple[int, ...], origin: Array) -> Drawn:
    """Draws from a closed quantile function."""
    x = without_loop(_closed_draw, (law, origin), key, shape, law.family.dtype)
    return x, lambda: closed_log_density(law, *_uniform_tails(law, key, shape))


def invert_by_newton(cut: Cut, key: Words, shape: tuple[int, ...], origin: Array) -> Drawn:
    """Draws by a search for each one's quantile."""
    x, t = newton_quantile(cut, *_uniform_tails(cut, key, shape), origin)
    return x, lambda: log_density_at(cut, t)


def invert_by_pieces(law: Restriction, key: Words, shape: tuple[int, ...], origin: Array) -> Drawn:
    """Draws of a density of any shape."""
    return inversion.invert(law, *_uniform_tails(law, key, shape), origin, shared=True, drawn=True)


def invert_counts(cut: Cut, key: Words, shape: tuple[int, ...], origin: Array) -> Drawn:
    """Draws of counts, by a closed form or a search."""
    cut, index = lax.stop_gradient(cut), positions(shape)
    p, q = _uniform_tails(cut, key, shape)
    if (t := cut.family._quantile_route(cut.low, cut.high, p, q, cut.anchor)) is None:
        t = counts.add(count_quantile(cut, Level(jnp.minimum(p, q), q <= p)), -cut.anchor)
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
