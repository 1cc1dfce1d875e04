"""The count law of a continuous variable. The count k stands for a cell of x, of width 1."""

import functools
from collections.abc import Sequence
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._core.contract import Mass, Methods
from jaxtrunc._core.cut import IMPRECISE, Cut, Fault, Restriction
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._distributions.holder import Holder, interval_of
from jaxtrunc._distributions.truncated import as_base
from jaxtrunc._integrators import piecewise
from jaxtrunc._queries import censoring, queries
from jaxtrunc._queries.dispatch import ANY_SHAPE
from jaxtrunc._sampling.batching import Plan, positions
from jaxtrunc._sampling.draws import ByBase, draw
from jaxtrunc._sampling.randomness import MAX_ROUNDS, Randomness, Words
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import eps, next_up
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._univariate import defaults, mass, tails
from jaxtrunc._univariate.anchoring import anchored, densest_point
from jaxtrunc._univariate.levels import Level, bisected

Rounding = Literal["floor", "nearest", "ceil"]
# Where the cell of the count 0 starts.
_STARTS = {"floor": 0.0, "nearest": -0.5, "ceil": -1.0}


class Rounded(Holder):
    """The count law of a continuous X that is rounded to an integer. It is a family of counts.

    Args:
        base: The law of X: a continuous family, a `Truncated` law or a mixture. For a mixture the
            result is a `TruncatedMixture` of rounded components.
        rounding: `"floor"`, `"nearest"` or `"ceil"`.

    Examples:
        >>> days = jt.Rounded(jt.Gamma(2.0, 0.5))
        >>> print(f"{days.prob(0):.4f} {days.log_prob(3000):.2f}", days.median())
        0.0902 -1493.62 3
    """

    _static_fields = (*Holder._static_fields, "rounding")
    discrete, normalized = True, True
    rounding: Any

    def __init__(self, base: Any, rounding: Rounding = "floor") -> None:
        if not isinstance(rounding, str) or rounding not in _STARTS:
            choices = ", ".join(map(repr, _STARTS))
            raise ValueError(f"rounding must be one of {choices}, got {rounding!r}")
        self.rounding = rounding
        super().__init__(base)
        as_base(base).validate()

    def __repr__(self) -> str:
        return f"Rounded({self.base!r}, rounding={self.rounding!r})"

    @property
    def support(self) -> tuple[Any, Any]:
        return self._counts_between(*self._base_support)

    @property
    def _widest_support(self) -> tuple[Any, Any]:
        own = type(self._base).support
        return self._counts_between(*own if isinstance(own, tuple) else self._base._widest_support)

    def _counts_between(self, start: Any, end: Any) -> tuple[Any, Any]:
        """The first and last count whose cells have a part of this range of x."""
        xp: Any = jnp if isinstance(start, Array) or isinstance(end, Array) else np
        first = xp.floor(start - _STARTS[self.rounding])
        last = xp.ceil(end - _STARTS[self.rounding]) - 1
        if self.rounding == "ceil":  # a point on the edge of two cells belongs to the lower
            return xp.minimum(first, last), last
        return first, xp.maximum(first, last)

    def _cells(self, first: Array, last: Array) -> tuple[Array, Array]:
        """The range of x from one count through another. Far out, it is at least one float wide."""
        low, high = (counts.as_float(k, self.dtype) + _STARTS[self.rounding] for k in (first, last))
        high = jnp.where(high + 1 == low, next_up(lax.stop_gradient(low)), high + 1)
        return low, high

    def _log_share(self, first: Array, last: Array) -> Array:
        """The log-probability of these counts."""
        (low, high), up = self._cells(first, last), self.rounding == "ceil"
        rows = Interval(low, high, (up, not up), interval_of(self.bounds))
        # Where floats are coarser than the counts, the range that they give is too wide or narrow.
        width, held = lax.stop_gradient((counts.as_float(last - first, self.dtype) + 1, high - low))
        coarse = (jnp.abs(low) * eps(low) > 0.25) & (held < counts.infinity() / 2) & (held > 0)
        return censoring.any_rows(self._base, rows, None) + jnp.log(
            jnp.where(coarse, width / held, 1)
        )

    def _is_too_far(self, low: Array, high: Array) -> Array:
        """Whether a bound cuts the law to where floats cannot tell its cells apart."""
        (start, end), far = self._ends(), int(0.5 / eps(jnp.zeros((), self.dtype)))
        far = min(far, counts.infinity())
        return ((low > far) & (low > start)) | ((high < -far) & (high < end))

    def _within(self, low: Array, high: Array) -> Self:
        """The law on these counts, by a cut of its base, which keeps its digits far out."""
        rank = max(len(self.batch_shape), low.ndim, high.ndim)
        (first, last), (start, end) = with_rank((self._cells(low, high), self._base_ends()), rank)
        first = counts.or_nan(~self._is_too_far(low, high), jnp.where(first > start, first, start))
        return self._replace(bounds=(first, jnp.where(last < end, last, end)))._with_rank(rank)

    def log_density(self, x: Array) -> Array:
        return self._log_share(x, x)

    def log_ratio(self, anchor: Array) -> LogRatio:
        def at(t: Array) -> Array:
            k = counts.add(anchor, t) if counts.is_count(t) else anchor.astype(t.dtype) + t
            here = jnp.broadcast_to(anchor, k.shape).astype(k.dtype)
            around = self._within(jnp.minimum(here, k), jnp.maximum(here, k))
            logs = around._with_rank(k.ndim + 1).log_density(jnp.stack([k, here]))
            return logs[0] - logs[1]

        return at

    def peak(self, low: Array, high: Array) -> Array:
        """The count at the base's own peak. It is a place to measure from, and not the mode."""
        law = lax.stop_gradient(self)._within(low, high)
        x = densest_point(anchored(Restriction(law._base, *law.bounds)))
        return counts.to_count(jnp.floor(x - _STARTS[self.rounding]))

    def mass_route(self, low: Array, high: Array) -> Mass:
        log_unit = self._log_share(low, high)
        return Mass(log_unit, jnp.ones_like(log_unit), self._within(low, high).log_density)

    def _breakpoints(self) -> Sequence[Array]:
        places = self._base._breakpoints() or ()
        return [self.peak(*self._ends()), *(x - _STARTS[self.rounding] for x in places)]

    def _mode_within(self, low: Array, high: Array) -> Array:
        return defaults.mode_by_pieces(self._within(low, high), low, high)

    @property
    def _methods(self) -> Methods:
        return _methods(self._base._methods.samplers, self._base._methods.tabled)


def _log_odds(law: Restriction, k: Array) -> tuple[Array, Array]:
    family: Any = law.family
    cut = family._within(law.low, law.high)
    lower, upper = queries.log_tails(
        cut._base, interval_of(cut.bounds), family._cells(k, k)[1], None
    )
    odds = jnp.where(k >= law.high, jnp.inf, jnp.where(k < law.low, -jnp.inf, lower - upper))
    known = law.valid & ~counts.is_nan(k) & ~jnp.isnan(lower)
    return counts.or_nan(known, odds), jnp.zeros_like(odds)


def _quantile(law: Restriction, level: Level, origin: Array) -> Array:
    k = bisected(Partial(tails.log_tails, law), law.low, law.high, level)[1]
    return counts.or_nan(_fault(law).code == 0, counts.less(k, origin))


def _draws(law: Restriction, key: Words, plan: Plan, origin: Array) -> ByBase:
    """The base's draws within the cells, rounded."""
    whole, law = law.low is None and law.high is None, law.resolved()
    family: Any = lax.stop_gradient(law.family)
    low, high, rank = law.low, law.high, len(plan.shape)
    cut = family._within(low, high)
    base = Restriction(cut._base, cut.bounds[0], cut.bounds[1], law.valid).resolved()
    # A law that is narrow for its place is measured from its peak, which keeps the last digits.
    peak = densest_point(anchored(base))
    narrow = mass.Measure.of(base).log_prob(peak) + jnp.log(jnp.abs(peak) / 16) > 0
    centre = with_rank(
        jnp.where(narrow & (jnp.abs(peak) < counts.last()), jnp.floor(peak), 0), rank
    )
    own = plan._replace(extra="info", impute=False)
    base = Restriction(base.family) if whole and family.bounds is None else base
    x, info, breach = draw(base, key, own, centre, (False, False), None)
    k = counts.to_count(
        jnp.ceil(x) if cut.rounding == "ceil" else jnp.floor(x - _STARTS[cut.rounding])
    )
    # Random bits give the digits that a large float lacks.
    last_round = jnp.asarray(MAX_ROUNDS - 1)
    digits = Randomness(key, positions(plan.shape), last_round, x.dtype).count_bits()
    last_digits = counts.spacing(16 * x).astype(k.dtype) - 1
    mixed = counts.add(k ^ (digits & last_digits), counts.to_count(centre))
    low, high = with_rank((low, high), rank)
    inside = (mixed >= low) & (mixed <= high) & ~counts.is_infinite(k)
    k = jnp.where(inside, mixed, jnp.clip(counts.add(k, counts.to_count(centre)), low, high))
    return ByBase(counts.less(k, origin), info, breach)


def _expectation(cut: Cut, function: Any, **options: Any) -> Array:
    family: Any = cut.family
    within = cut._replace(family=family._within(cut.low, cut.high))
    return piecewise.expectation(within, function, **options)


def _fault(law: Restriction) -> Fault:
    family: Any = (law := law.resolved()).family
    place = jnp.where(law.low > 0, law.low, law.high).astype(family.dtype)
    code = jnp.where(family._is_too_far(law.low, law.high), IMPRECISE, 0)
    return Fault.of(filled(code, jnp.int32, law.valid), place)


class _Cells(piecewise.Piecewise):
    def total_mass(self, cut: Cut, sides: Any = None) -> tuple[Array, Array]:
        log = jnp.where(cut.valid, -mass.Measure.of(cut.restriction).log_prob(cut.anchor), 0)
        return jnp.exp(log), log


@functools.cache
def _methods(samplers: tuple[str, ...], tabled: frozenset[str]) -> Methods:
    """Masses, tails and draws are the base's. Moments add the counts up."""
    return ANY_SHAPE._replace(
        integrator=_Cells(),
        measure=mass.mass_by_formula,
        log_odds=_log_odds,
        quantile=_quantile,
        by_base=_draws,
        expectation=_expectation,
        fault=_fault,
        least_for_a_table=2**31,
        samplers=samplers,
        closed=frozenset(),
        tabled=ANY_SHAPE.tabled - ({"mass", "quantile"} - tabled),
        own_mass=True,
    )
