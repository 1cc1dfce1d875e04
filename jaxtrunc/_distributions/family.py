"""The class that a family subclasses, and what it gets in return for its hooks."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks, Methods
from jaxtrunc._core.coordinates import Anchor
from jaxtrunc._distributions.distribution import Distribution
from jaxtrunc._queries.dispatch import methods
from jaxtrunc._queries.single import Single
from jaxtrunc._special.kernels import LogRatio
from jaxtrunc._univariate import defaults

# Shortcuts that hold for one density in one coordinate. A user's own are dropped too.
_ROUTES = (
    *("mass_route", "_tails_route", "_quantile_route", "_mean_route", "_moments_route"),
    *("_log_density_ratio", "_crps_route"),
    *("_singularities", "_recurrence", "_local", "_edge", "_log_density_gap"),
)
_FORMULAS = "_mode", "_mean", "_variance"
_OF_THE_LOG_RATIO = "reach", "integral", "_verified"
_OF_THE_DENSITY = (
    *_OF_THE_LOG_RATIO,
    *_FORMULAS,
    *("log_ratio", "peak", "_envelope", "_power_tail", "_log_height", "normalized", "_mode_within"),
)
# What no shortcut relies on.
_HARMLESS = {"constraints", "support", "reach", "normalized", *_ROUTES, *vars(Distribution)} - {
    "discrete"
}

_METHODS: dict[Any, Methods] = {}


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("jaxtrunc.")


def _stale_hooks(cls: type) -> list[str]:
    """The inherited hooks that were written before something that they rely on was replaced."""
    if _is_ours(cls):
        return []
    if "log_prob" in vars(cls):
        raise TypeError(f"{cls.__name__} must define log_density, from which log_prob follows")

    def level(name: str) -> int:
        """How far up the bases, mixins included, a member is defined."""
        return next(i for i, parent in enumerate(cls.__mro__) if name in vars(parent))

    def outdated(names: tuple[str, ...], changes: list[str], ours_only: bool = True) -> list[str]:
        own = [level(name) for name in changes if not _is_ours(cls.__mro__[level(name)])]
        return [
            name
            for name in names
            if own
            and min(own) < level(name)
            and (_is_ours(cls.__mro__[level(name)]) or not ours_only)
        ]

    members = {name for parent in cls.__mro__ if _is_ours(parent) for name in vars(parent)}
    relied_on = [name for name in members - _HARMLESS if not name.startswith("__")]
    return [
        *outdated(_OF_THE_DENSITY, ["log_density"]),
        *outdated(_OF_THE_LOG_RATIO, ["log_ratio", "peak"]),
        *outdated(_ROUTES, relied_on),
        *outdated(("_tails_route",), ["mass_route"], ours_only=False),
        # On another support, the parent's density no longer integrates to 1.
        *outdated(("_tails_route", "_crps_route", "normalized", *_FORMULAS), ["support"]),
        *outdated(_ROUTES, ["log_density"], ours_only=False),
    ]


class Family(Hooks, Distribution):
    """A law that is log-concave in some coordinate: an immutable pytree of parameters.

    A subclass passes its parameters to `Family.__init__` by name and defines `log_density`.
    Every other hook has a default that it may replace. Hooks see parameters of one float type
    and work element by element.

    Examples:
        >>> class Rayleigh(jt.Family):
        ...     support = (0.0, jnp.inf)
        ...     def log_density(self, x):
        ...         return jnp.log(x) - (x / self.scale) ** 2 / 2
        >>> print(f"{jt.Truncated(Rayleigh(scale=2.0), low=3.0).sf(4.0):.4f}")
        0.4169
    """

    def __init__(self, **parameters: Any) -> None:
        for name, value in inputs.all_checked(parameters, self.constraints).items():
            setattr(self, name, value)
        inputs.joint_shape(self._shapes())

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in _stale_hooks(cls):
            setattr(cls, name, getattr(Family, name))

    # Hooks whose defaults work from `log_density` alone

    def log_ratio(self, anchor: Anchor) -> LogRatio:
        return defaults.log_ratio(self, anchor)

    @property
    def _has_log_ratio(self) -> bool:
        """Whether the log-ratio is more than a difference of `log_density`."""
        return type(self).log_ratio is not Family.log_ratio

    def peak(self, low: Array, high: Array) -> Anchor:
        return self._methods.peak(*lax.stop_gradient((self, low, high)))

    def _mode_guess(self) -> Array | None:
        return self._mode() if type(self).mode is Family.mode else self.mode()

    def _mode_within(self, low: Array, high: Array) -> Array:
        if not self._verified or (mode := self._mode()) is None:
            return defaults.mode(self, low, high)
        return jnp.where(mode < low, low, jnp.where(mode > high, high, mode))

    @property
    def _kind(self) -> Single:
        return Single(self._opened())

    @property
    def _dispatch_key(self) -> Any:
        """All that the choice of methods depends on."""
        return type(self), self.discrete

    @property
    def _methods(self) -> Methods:
        if (key := self._dispatch_key) not in _METHODS:
            _METHODS[key] = methods(self)
        return _METHODS[key]
