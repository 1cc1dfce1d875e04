"""The law of a sum of two independent variables."""

from collections.abc import Sequence
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxtrunc._backend.context import own_transfers
from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Mass, Methods
from jaxtrunc._core.cut import Cut, Fault, Place, Restriction
from jaxtrunc._core.interval import UNBOUNDED, Interval
from jaxtrunc._core.maps import inside
from jaxtrunc._core.trees import both_directions, filled, select, with_rank
from jaxtrunc._distributions import sum_draws
from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.holder import form_of, interval_of
from jaxtrunc._distributions.mixture import TruncatedMixture
from jaxtrunc._distributions.sums import Latent, Sum, log_between
from jaxtrunc._distributions.truncated import as_base
from jaxtrunc._integrators import piecewise
from jaxtrunc._numerics.blend import Spread
from jaxtrunc._queries import queries
from jaxtrunc._queries.dispatch import ANY_SHAPE
from jaxtrunc._queries.single import Single
from jaxtrunc._sampling.batching import Plan
from jaxtrunc._sampling.draws import ByBase, SampleInfo
from jaxtrunc._sampling.randomness import Words
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import tails_of_odds, with_value
from jaxtrunc._univariate import mass
from jaxtrunc._univariate.levels import Level, bisected, holding_its_tail


class Convolved(Sum):
    """The law of X + Y, for independent and continuous X and Y. It is a family.

    It has no `mode` or `entropy`, and draws by `method="inverse"` alone.

    Args:
        base: The law of X: a continuous family, a `Truncated` law or a mixture. For a mixture the
            result is a `TruncatedMixture` of such sums, which has `latent` too.
        noise: The law of Y: a continuous built-in family, which may be cut or under `Affine`.

    Examples:
        >>> delay = jt.Convolved(jt.Gamma(2.5, 0.4), jt.Uniform(0.0, 1.0))
        >>> print(f"{delay.log_prob_between(400.0, 401.0):.2f}")
        -153.58
    """

    normalized = True

    def __init__(self, base: Any, noise: Any) -> None:
        kind = as_base(noise, "noise")
        family: Any = isinstance(kind, Single) and kind.family
        if not family or not family._verified or family.discrete or family._has_user_map:
            raise TypeError(
                "noise must be a continuous built-in family, which may be cut or under Affine, "
                f"got {noise!r}; any other law can be the base"
            )
        self.other, self.other_form = family._parameters(), form_of(family)
        if kind.interval is not None:
            self.other_bounds = kind.ends()
        super().__init__(base)
        as_base(base).validate()
        for name, bounds in (("base", self.bounds), ("noise", self.other_bounds)):
            low, high = map(inputs.concrete, bounds or (0, 1))
            if low is not None and high is not None:
                inputs.require(f"the upper end of {name}", high, high > low, "above the lower")

    def __repr__(self) -> str:
        return f"Convolved({self.base!r}, {self.noise!r})"

    def latent(self, z: ArrayLike) -> Family:
        """The law of X given X + Y = z. It has the methods and the limits of a `Density`.

        Raises:
            ValueError: If a concrete z cannot be observed. A traced one gives NaN in its own row.

        Examples:
            >>> print(f"{jt.Convolved(jt.Normal(), jt.Normal(0.0, 2.0)).latent(10.0).mean():.3f}")
            2.000
        """
        z = _observed(self, z)
        if (known := inputs.concrete(z)) is not None:
            start, end = UNBOUNDED.known_ends(self)
            inputs.require("z", known, (known > start) & (known < end), "within the support")
        with own_transfers():
            return self._latent(z)

    def _latent(self, z: Array, possible: Any = True) -> Latent:
        """Where z is not `possible`, the result is some valid law."""
        rank = max(z.ndim, len(self.batch_shape))
        law = self._opened()._cast(self._joint_type(z))._with_rank(rank)
        z = with_rank(jnp.asarray(z, law.dtype), rank)
        z = z if possible is True else jnp.where(possible, z, law.peak(*law._ends()))
        return self._given(z, z, jnp.zeros_like(z), law._peaks(), exact=True)

    @staticmethod
    def _as_mixture(law: TruncatedMixture) -> "ConvolvedMixture":
        parts, layout = law._parts()
        return ConvolvedMixture._from_parts(layout, (part for _, part in parts))

    @property
    def support(self) -> tuple[Any, Any]:
        (start, end), (least, most) = self._base_support, self._noise_support
        return start + least, end + most

    def log_density(self, x: Array) -> Array:
        return log_between(self, x, None)

    def _log_between(self, low: Array, high: Array) -> Array:
        return log_between(self, low, high)

    def mass_route(self, low: Array, high: Array) -> Mass:
        log = log_between(self, low, high)
        unit = mass.if_resolved(log, log)
        return Mass(log, jnp.ones_like(log), lambda x: self.log_density(x) - unit)

    def peak(self, low: Array, high: Array) -> Array:
        """A place to measure from, at which the density is not 0. It is not the mode."""
        law, (start, end) = lax.stop_gradient((self._with_rank(low.ndim), self._ends()))
        x = jnp.clip(jnp.add(*law._peaks()), low, high)
        return jnp.where((x > start) & (x < end), x, inside(low, high))

    def _breakpoints(self) -> Sequence[Array]:
        (start, end), (least, most) = self._base_ends(), self._noise_ends()
        peak, other = self._peaks()
        own = [x + other for x in self._base._breakpoints() or ()]
        return [start + most, end + least, peak + other, *own]

    def _parts_of(self, query: Any, *arguments: Any) -> list[Any]:
        laws = (self._base, self.bounds), (self._noise, self.other_bounds)
        return [query(law, interval_of(bounds) or UNBOUNDED, *arguments) for law, bounds in laws]

    def _mean(self) -> Array:
        return jnp.add(*self._parts_of(queries.mean, None))

    def _variance(self) -> Array:
        return jnp.add(*(x[0] for x in self._parts_of(queries.spread)))

    def _mode_within(self, low: Array, high: Array) -> NoReturn:
        raise NotImplementedError("a sum has no mode; give its log_prob to jt.Density")

    @property
    def _methods(self) -> Methods:
        return _METHODS


class ConvolvedMixture(TruncatedMixture):
    """A mixture plus noise, as the mixture of its components' sums."""

    def latent(self, z: ArrayLike) -> TruncatedMixture:
        """The mixture of the components' `latent` laws, with their weights given z."""
        z = _observed(self, z)
        with own_transfers():
            law = self._latent(z)
        if (logits := inputs.concrete(law._logits)) is not None:
            possible = (logits > -np.inf).any(-1)
            inputs.require("z", np.broadcast_to(z, possible.shape), possible, "within the support")
        return law

    def _latent(self, z: Array, possible: Any = True) -> TruncatedMixture:
        batched = self._layout == "batch"
        at = z[..., None] if batched else z
        logs = [part.log_prob(at) for part in self._laws]
        parts = [x._latent(at, log > -np.inf) for x, log in zip(self._laws, logs, strict=True)]
        logits = logs[0] if batched else jnp.stack(jnp.broadcast_arrays(*logs), -1)
        prior = self._logits if self._weights is None else jnp.log(self._weights)
        logits += 0 if prior is None else with_rank(jnp.asarray(prior, logits.dtype), logits.ndim)
        logits = logits if possible is True else jnp.where(possible[..., None], logits, 0)
        return TruncatedMixture._from_parts(self._layout, (tuple(parts), UNBOUNDED, None, logits))


def _observed(law: Any, z: ArrayLike) -> Array:
    z = inputs.checked("z", z, inputs.REAL)
    inputs.joint_shape({"z": z.shape, "the batch": law.batch_shape})
    return z


def _log_odds(law: Restriction, x: Array, least: Any = -np.inf) -> tuple[Array, Array]:
    """The log of a part that is under `least` may be no more than a bound."""
    known = law.valid & ~jnp.isnan(x)
    inner = known & (x > law.low) & (x < law.high)
    upper = both_directions(inner, int) > 0
    ends = select(upper, (x[None], law.high[None]), (law.low[None], x[None]))
    family: Any = law.family
    low, high = select(inner[None], ends, family._with_rank(upper.ndim)._ends())
    below, above = log_between(family, low, high, with_rank(jnp.asarray(least), upper.ndim))
    larger = jnp.maximum(below, above)
    odds = jnp.where(x >= law.high, jnp.inf, jnp.where(inner, below - above, -jnp.inf))
    return counts.or_nan(known, mass.if_resolved(larger, odds)), 0 * larger


def _log_tails(law: Restriction, least: Any, x: Array) -> tuple[Array, Array]:
    return tails_of_odds(_log_odds(law, x, least)[0])


def _smaller(lower: Array, upper: Array) -> Level:
    return Level(jnp.minimum(lower, upper), upper < lower, log=True)


def _quantile(law: Restriction, level: Level, origin: Array) -> Array:
    level, tails = _smaller(*level.logs()), Partial(_log_tails, law, -np.inf)
    least = level.value + mass.Measure.of(law).mass.log_unit - 2
    x = bisected(Partial(_log_tails, law, least), law.low, law.high, level)[1]
    sound = ~jnp.isnan(lax.stop_gradient(tails)(x)[0])
    return counts.or_nan(sound, holding_its_tail(tails, x, law.low, law.high, level) - origin)


def _draws(law: Restriction, key: Words, plan: Plan, origin: Array) -> ByBase:
    family: Any = law.family
    cut, rank = law.resolved(), len(plan.shape)

    def log_density() -> Array:
        return mass.Measure.of(cut.with_rank(rank)).log_prob(z + origin)

    if law.low is None and law.high is None:
        z, proposals, breach = sum_draws.uncut(family, key, plan, origin)
    else:
        (centre, offset, proposals), breach = sum_draws.cut(lax.stop_gradient(cut), key, plan)
        z = lax.stop_gradient((centre - origin) + offset)
        point, own = jnp.where(jnp.isnan(z), 0, centre + offset), cut.with_rank(rank)
        tails = Partial(_log_tails, own, -np.inf)
        level = _smaller(*lax.stop_gradient(tails)(point))
        z = with_value(holding_its_tail(tails, point, own.low, own.high, level) - origin, z)
        z = jnp.where(own.is_point, own.low - origin, z)
    return ByBase(z, SampleInfo(~jnp.isnan(z), proposals), breach, log_density)


def _deviation(law: Latent, centre: Array, squared: Array, place: Place) -> Array:
    """The mean of X + Y - `centre` given X, or that of its square."""
    low, high = law._window(place.x)
    scale, variance, mean = queries.two_moments(
        law._noise, Interval(low, high, (False, False)), centre - place.x
    )
    closed = low == high
    mean = jnp.where(closed, low - (centre - place.x), mean)
    return jnp.where(squared, mean * mean + jnp.where(closed, 0, scale * scale * variance), mean)


def _moments(law: Restriction, origin: Array, passes: int) -> tuple[Array, Array]:
    """The mean less `origin`, and after a second pass the variance. Y's are found for each x."""
    family: Any = law.family
    law = law.resolved()
    latent = family._given_between(law.low, law.high)
    part = Restriction(latent, valid=law.valid).resolved()
    zero = filled(0, law.low.dtype, part.valid)
    cut = Cut(latent, part.low + zero, part.high + zero, zero, zero, zero, part.valid)
    start = lax.stop_gradient(family.peak(law.low, law.high) - latent.origin) + zero

    def one_pass(centre: Array, squared: Array) -> tuple[Array, Array]:
        function = Partial(_deviation, latent._with_rank(zero.ndim + 1), centre[None], squared)
        value = piecewise.expectation(cut, function)
        return centre + jnp.where(jnp.isfinite(value), value, 0), value

    values = lax.scan(one_pass, start, jnp.arange(passes) > 0)[1]
    rank = max(origin.ndim, zero.ndim)
    shift, offset, low, point = with_rank(
        (latent.origin + start, values[0], law.low, law.is_point), rank
    )
    mean = jnp.where(point, low - origin, (shift - origin) + offset)
    return mean, jnp.where(law.is_point, 0, values[-1])


def _spread(cut: Cut, origin: Array) -> Spread:
    mean, variance = _moments(cut.restriction, origin, 2)
    return Spread(jnp.ones_like(variance), variance, mean)


def _no_entropy(cut: Cut) -> NoReturn:
    raise NotImplementedError("a sum has no entropy; give its log_prob to jt.Density")


def _no_fault(law: Restriction) -> Fault:
    """The base was checked when the sum was made."""
    zero = filled(0, law.family.dtype, law.resolved().valid)
    return Fault(zero.astype(jnp.int32), zero)


_METHODS = ANY_SHAPE._replace(
    measure=mass.mass_by_formula,
    log_odds=_log_odds,
    quantile=_quantile,
    by_base=_draws,
    mean=lambda law, origin: _moments(law, origin, 1)[0],
    spread=_spread,
    entropy=_no_entropy,
    fault=_no_fault,
    least_for_a_table=2**31,
    closed=frozenset(),
    own_mass=True,
)
