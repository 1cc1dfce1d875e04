"""Which route a query takes, and the steps that the compiled queries share."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.coordinates import Log, Logit
from jaxtrunc._core.fusion import in_one_kernel, stored
from jaxtrunc._core.interval import Interval
from jaxtrunc._core.trees import with_rank
from jaxtrunc._measure import density, moments, routes, tails
from jaxtrunc._measure.cut import Cut, densest_point, make_cut
from jaxtrunc._measure.routes import Stretch
from jaxtrunc._measure.slivers import is_sliver
from jaxtrunc._special.elementary import with_value
from jaxtrunc._special.pointwise import Function, pointwise

# A family and the interval that it is cut to, as `Interval.prepare` gives them.
Part = tuple[Hooks, Any, Any, Any]


def is_pointwise(base: Hooks, route: str = "") -> bool:
    """Whether derivatives may be `pointwise`: not where a user's density is integrated."""
    return base.trusted or bool(route and base.supplies(route) and not base.shared_fields)


def _store(base: Hooks, route: str, shared: bool) -> Callable[[Any], Any]:
    """How a query's value and partial derivatives are stored.

    After an integral for each element, a single kernel would have too many inputs to vectorise.
    """
    closed = route and base.supplies(route) and base.supplies("integral")
    return in_one_kernel if closed or shared else stored


def smooth(
    route: str = "", careful: bool = False, is_shared: Callable[..., bool] = lambda *_: False
) -> Callable[[Function], Function]:
    """Compiles a query, with `pointwise` derivatives where it may have them.

    `is_shared` takes the query's arguments, and says whether many elements share each integral.
    """

    def wrap(query: Function) -> Function:
        @jax.jit
        @functools.wraps(query)
        def compiled(base: Hooks, *arguments: Any) -> Any:
            if not is_pointwise(base, route):
                return query(base, *arguments)
            store = _store(base, route, is_shared(base, *arguments))
            return pointwise(query, careful, store)(base, *arguments)

        return compiled  # type: ignore[return-value]

    return wrap


def cut_of(base: Hooks, interval: Interval, argument: Array | None = None, route: str = "") -> Any:
    """The cut, in the joint precision with an argument. Counts leave the precision open."""
    return routed(*interval.prepare(base, base.joint_type(interval, argument)), route)


def routed(
    family: Hooks,
    low: Array | None,
    high: Array | None,
    usable: Any,
    route: str,
    as_part: bool = False,
) -> Any:
    """The one place that picks a query's route. A closed form needs only a `Stretch`."""
    if route and family.supplies(route):
        return Stretch.of(family, low, high, usable)
    # Offsets in these coordinates do not depend on the parameters, unless the anchor does.
    still = (
        route == "mass_route" and family.trusted and isinstance(family.coordinate(), Log | Logit)
    )
    return make_cut(family, low, high, usable, still, as_part=as_part)


def align(cut: Any, *arguments: Array) -> tuple[Any, ...]:
    """The cut and its arguments in one rank."""
    rank = max(cut.valid.ndim, *(argument.ndim for argument in arguments))
    return cut.with_rank(rank), *with_rank(arguments, rank)


def log_mass(cut: Cut | Stretch) -> Array:
    """log of the family's probability of the cut."""
    return routes.log_mass(cut) if isinstance(cut, Stretch) else density.log_mass(cut)


def log_prob(cut: Cut | Stretch, x: Array, fractional: Array | None = None) -> Array:
    """The cut's log-density at x, or between the counts x and x + 1 if `fractional`."""
    arguments = align(cut, x, jnp.zeros((), bool) if fractional is None else fractional)
    return (routes.log_prob if isinstance(cut, Stretch) else density.log_prob)(*arguments)


def mean(cut: Cut | Stretch, origin: Array) -> Array:
    """The cut's mean, less `origin`."""
    cut, origin = align(cut, origin)
    value = (routes.mean if isinstance(cut, Stretch) else moments.mean)(cut, origin)
    if (sliver := is_sliver(cut.family, cut.low, cut.high)) is False:
        return value
    return jnp.where(sliver & cut.valid, (cut.low - origin) + (cut.high - cut.low) / 2, value)


def whole_tails(family: Hooks, x: Array) -> tuple[Array, Array]:
    """The log-cdf and log-sf of a family whose density is known to integrate to 1."""
    return tails.whole_tails(
        family, x, lambda low, high, used: log_mass(routed(family, low, high, used, "mass_route"))
    )


def log_share(
    whole: Cut | Stretch, part: Part, exact: Any = False, x: Any = 0
) -> tuple[Array, Array]:
    """log of the probability under `whole` of a prepared `part` of it, and where that is valid.

    Far out, a difference of two log-masses has no digits. One of the densities at a point has.
    Where `exact`, the result is the log-density of `whole` at x instead.
    """
    cut = routed(*part, "mass_route", as_part=True)
    x = jnp.where(exact, x, densest_point(make_cut(*part)))
    outer = log_prob(whole, x)
    value = outer - log_prob(cut, x)
    value = with_value(value, jnp.minimum(value, 0))
    value = jnp.where(with_rank(whole.is_point, value.ndim), 0, value)
    return jnp.where(exact | (outer == -jnp.inf), outer, value), cut.valid
