"""The one place that decides which of a parent's shortcuts still fit a user's subclass."""

# They hold for one density in one coordinate. A user's own are dropped too.
_ROUTES = (
    *("mass_route", "tails_route", "quantile_route", "mean_route"),
    *("log_density_ratio", "singularities", "recurrence", "local", "_edge", "_log_density_gap"),
)
_OF_THE_LOG_RATIO = ("reach", "integral", "trusted")
_OF_THE_DENSITY = (
    *_OF_THE_LOG_RATIO,
    *("log_ratio", "peak", "envelope", "power_tail", "log_height", "normalized"),
    *("mode", "mode_within", "mean", "variance"),
)
# Members that no shortcut relies on.
_HARMLESS = {
    *("constraints", "support", "reach", "normalized", *_ROUTES),
    *("sample", "icdf", "cdf", "sf", "log_cdf", "log_sf", "log_prob_between"),
    *("mode", "mean", "variance", "expect"),
}


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("jaxtrunc.")


def stale_hooks(cls: type) -> list[str]:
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
        *outdated(("tails_route",), ["mass_route"], ours_only=False),
        # On another support, the parent's density no longer integrates to 1.
        *outdated(("tails_route", "normalized"), ["support"]),
        *outdated(_ROUTES, ["log_density"], ours_only=False),
    ]
