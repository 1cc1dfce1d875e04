"""Gives NumPyro's wrappers the right support when they hold one of our laws.

They take a support from their base or first component, and then give -inf outside it. They have no
hook for another, so this module extends them. With any other base they work as before.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxtrunc.numpyro._adapter import Adapter
from jaxtrunc.numpyro._densities import GATED, ends_of, laws_in
from jaxtrunc.numpyro._support import (
    IndependentRange,
    Range,
    RangeAbove,
    RangeBelow,
    range_of,
    with_zero,
)


def _amend_support(wrapper: Any, amend: Callable[[Any], Any]) -> None:
    stock = vars(wrapper)["support"]
    support = property(lambda self: amend(stock.fget(self)))
    if isinstance(stock, constraints.dependent_property):
        support = stock(support.fget)  # a copy, with the same static attributes
    wrapper.support = support


def _as_event(support: Any) -> Any:
    if isinstance(getattr(support, "base_constraint", None), Range):
        return IndependentRange(support.base_constraint, support.reinterpreted_batch_ndims)
    return support


def _ends(support: Any) -> tuple[Any, Any] | None:
    """The ends of a range of numbers, ours or NumPyro's, with None for an absent one."""
    if (ends := ends_of(support)) is None:
        return None
    below, above = type(support) is RangeBelow, type(support) is RangeAbove
    return None if below else ends[0], None if above else ends[1]


def _hull(supports: list[Any]) -> Any:
    """The smallest range that holds these, or None if they are not ranges of one kind."""
    inner = [getattr(x, "base_constraint", x) for x in supports]
    pairs = [ends for x in inner if (ends := _ends(x)) is not None]
    if len(pairs) < len(inner) or len({x.is_discrete for x in inner}) > 1:
        return None
    low, high = (
        None if any(end is None for end in ends) else functools.reduce(outermost, ends)
        for outermost, ends in zip(
            (jnp.minimum, jnp.maximum), zip(*pairs, strict=True), strict=True
        )
    )
    hull, rank = range_of(low, high, inner[0].is_discrete), supports[0].event_dim
    return _as_event(constraints.independent(hull, rank)) if rank else hull


def _holds_ours(law: Any) -> bool:
    """Whether a distribution is one of ours, or wraps one."""
    return any(isinstance(part, Adapter) for part in laws_in(law))


def _amend_mixture() -> None:
    stock = dist.MixtureGeneral.__init__

    @functools.wraps(stock)
    def start(
        self: Any, mixing_distribution: Any, component_distributions: Any, **options: Any
    ) -> None:
        parts = component_distributions
        if options.get("support") is None and hasattr(parts, "__iter__"):
            parts = list(parts)
            if any(map(_holds_ours, parts)):
                options["support"] = _hull([getattr(part, "support", None) for part in parts])
        stock(self, mixing_distribution, parts, **options)

    dist.MixtureGeneral.__init__ = start


def install() -> None:
    """Extends the wrappers."""
    for wrapper in GATED:
        _amend_support(wrapper, with_zero)
    _amend_support(dist.Independent, _as_event)
    _amend_mixture()
