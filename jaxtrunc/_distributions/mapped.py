"""The law of a monotone function of another law, whose mass, tails and draws it takes over."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._core.contract import Hooks, Local, Mass
from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._core.inputs import POSITIVE, REAL
from jaxtrunc._core.maps import BoxCox, Map, Site, inside
from jaxtrunc._core.trees import select
from jaxtrunc._distributions.built_in import BuiltIn
from jaxtrunc._special.kernels import LogRatio, power_at_zero

_FROM_LOCAL = "mass_route", "_quantile_route"


class Mapped(BuiltIn):
    """Y = g(X). A subclass gives the law of X as its `base`, and the map g by `_through`."""

    _standard: ClassVar[type[Hooks]]
    """The class of the base."""

    @property
    def _base(self) -> Any:
        """The law of X."""
        raise NotImplementedError

    def _through(self, inner: Coordinate) -> Map:
        """The map, over a coordinate of X."""
        raise NotImplementedError

    def _log_density_at_limit(self, y: Array) -> Array:
        """The limit of the log-density at an end that lies at infinite u."""
        return jnp.full_like(y, -jnp.inf)

    def _base_ends(self) -> tuple[Array, Array]:
        """The lowest and highest x."""
        return self._base._ends()

    def _base_supplies(self, hook: str) -> bool:
        return object.__new__(self._standard)._supplies(hook)

    def _supplies(self, hook: str) -> bool:
        needed = (hook, "_local") if hook in _FROM_LOCAL else (hook,)
        return super()._supplies(hook) and all(map(self._base_supplies, needed))

    def coordinate(self) -> Map:
        return self._through(self._base.coordinate())

    def log_density(self, x: Array) -> Array:
        g = self.coordinate()
        end = g.at_infinity(x)
        y = jnp.where(end, lax.stop_gradient(g.inner_point(x)), x)
        return jnp.where(end, self._log_density_at_limit(x), self._log_density_inside(y))

    def _log_density_inside(self, y: Array) -> Array:
        """The log-density at a finite u."""
        g = self.coordinate()
        return self._base.log_density(g.inverse(y)) - g.log_slope(y, jnp.zeros_like(y))

    def _base_interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        g = self.coordinate()
        first, last = g.inverse(low), g.inverse(high)
        return select(g.sign < 0, (last, first), (first, last))

    def peak(self, low: Array, high: Array) -> Site:
        g, (start, end) = self.coordinate(), self._base_ends()
        inner = self._base.peak(*lax.stop_gradient(self._base_interval(low, high)))
        x = g.inner.position(inner)
        # A peak outside the support only shows on which side it lies.
        return g.site(inner, jnp.where((x > start) & (x < end), x, inside(start, end)))

    def _log_height(self, anchor: Site) -> Array:
        return self._base._log_height(anchor.inner)

    def log_ratio(self, anchor: Site) -> LogRatio:
        inner, sign = self._base.log_ratio(anchor.inner), self.coordinate().sign
        return lambda t: inner(sign * t)

    def _log_density_ratio(self, anchor: Site, x: Array) -> Array | None:
        if not self._verified:
            return None
        g = self.coordinate()
        t = g.offset(anchor, x)
        at_limit = self._log_density_at_limit(x) - self._log_height(anchor)
        within = self.log_ratio(anchor)(t) - g.log_jacobian_at(anchor, t, x)
        return jnp.where(g.at_infinity(x), at_limit, within)

    def integral(self, anchor: Site, start: Array, direction: Array, length: Array) -> Array | None:
        sign = self.coordinate().sign
        return self._base.integral(anchor.inner, sign * start, sign * direction, length)

    def reach(self, anchor: Site, direction: Array) -> Array | None:
        return self._base.reach(anchor.inner, self.coordinate().sign * direction)

    def _singularities(self, anchor: Site) -> Sequence[tuple[Array, Any]] | None:
        places, sign = self._base._singularities(anchor.inner), self.coordinate().sign
        return places and [(sign * real, height) for real, height in places]

    def _tails_route(self, x: Array) -> tuple[Array, Array] | None:
        g = self.coordinate()
        tails = self._base._tails_route(g.inverse(x))
        return tails and select(g.sign < 0, tails[::-1], tails)

    def _breakpoints(self) -> Sequence[Array] | None:
        if (places := self._base._breakpoints()) is None:
            return None
        return [self.coordinate().forward(x) for x in (*places, jnp.zeros((), self.dtype))]

    def _local(self, x: Array) -> Local:
        inner = self._base._local(self.coordinate().inverse(x))
        g = self._through(inner.coordinate)
        anchor = Site(x, jnp.zeros_like(x), inner.anchor)
        return inner._replace(coordinate=g, anchor=anchor, sign=inner.sign * g.sign)

    def _about_densest(self, low: Array, high: Array) -> tuple[Local, Array, Array]:
        """The law about a fixed point where the interval is densest, and its ends there."""
        fixed, first, last = lax.stop_gradient((self, low, high))
        g, (start, end) = fixed.coordinate(), fixed._base_ends()
        x = g.inner.position(fixed._base.peak(*fixed._base_interval(first, last)))
        local = self._local(jnp.clip(g.held(g.forward(jnp.clip(x, start, end))), first, last))
        ends = local.offset(low), local.offset(high)
        first, last = select(local.sign < 0, ends[::-1], ends)
        return local, first, last

    def mass_route(self, low: Array, high: Array) -> Mass:
        local, first, last = self._about_densest(low, high)
        mass, g = local.law.mass_route(first, last), self.coordinate()
        log_unit = mass.log_unit + local.log_factor

        def log_shape(y: Array) -> Array:
            at_limit = self._log_density_at_limit(y) - log_unit
            return jnp.where(g.at_infinity(y), at_limit, mass.log_shape(local.offset(y)))

        def log_stretch(y: Array) -> Array:
            t = local.offset(y)
            value = local.coordinate.log_jacobian_at(local.anchor, local.sign * t, y)
            value += 0 if mass.log_stretch is None else mass.log_stretch(t)
            return jnp.where(g.at_infinity(y), 0, value)

        return Mass(log_unit, mass.size, log_shape, log_stretch)

    def _quantile_route(self, low: Array, high: Array, p: Array, q: Array, origin: Array) -> Array:
        local, first, last = self._about_densest(low, high)
        g, falls = local.coordinate, local.sign < 0
        start, step = local.law._quantile_step(first, last, *select(falls, (q, p), (p, q)))
        # Next to a bound, the step from it has digits that the offset lacks.
        low, high = select(falls, (high, low), (low, high))
        y, t = select(start == last, (high, last), (g.position(local.anchor), 0))
        y, t = select(start == first, (low, first), (y, t))
        return g.displace(g.anchor(y), local.sign * ((start - t) + step), origin)


class Extreme(Mapped):
    """The law of loc + scale expm1(ξ X) / ξ, where ξ is the `concentration`."""

    constraints = {"loc": REAL, "scale": POSITIVE, "concentration": REAL}

    def __init__(self, loc: ArrayLike, scale: ArrayLike, concentration: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale, concentration=concentration)

    def _through(self, inner: Coordinate) -> BoxCox:
        return BoxCox(inner, self.loc, self.scale, self.concentration)

    def _log_density_at_limit(self, y: Array) -> Array:
        # Towards an upper end, the density is the distance to the power -1 / ξ - 1.
        return power_at_zero(2 + self.concentration, -jnp.log(self.scale))
