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

from jaxtrunc.numpyro._support import CountRange, IndependentRange, Range, with_zero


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


def _hull(supports: list[Any]) -> Any:
    """The smallest range that holds these, or None if they are not ours and of one kind."""
    inner = [getattr(x, "base_constraint", x) for x in supports]
    ours = [x for x in inner if x is not constraints.real]
    kind = next((k for k in (Range, CountRange) if all(isinstance(x, k) for x in ours)), None)
    if not ours or kind is None or (kind is CountRange and len(ours) < len(inner)):
        return None
    low = functools.reduce(jnp.minimum, (x.lower_bound for x in ours))
    high = functools.reduce(jnp.maximum, (x.upper_bound for x in ours))
    kinds = {type(x) for x in ours}
    hull = (kinds.pop() if len(kinds) == 1 else kind)(low, high)
    hull = hull if len(ours) == len(inner) else constraints.real
    rank = supports[0].event_dim
    return _as_event(constraints.independent(hull, rank)) if rank else hull


def _amend_mixture() -> None:
    stock = dist.MixtureGeneral.__init__

    @functools.wraps(stock)
    def start(
        self: Any, mixing_distribution: Any, component_distributions: Any, **options: Any
    ) -> None:
        parts = component_distributions
        if options.get("support") is None and hasattr(parts, "__iter__"):
            parts = list(parts)
            options["support"] = _hull([getattr(part, "support", None) for part in parts])
        stock(self, mixing_distribution, parts, **options)

    dist.MixtureGeneral.__init__ = start


def install() -> None:
    """Extends the wrappers."""
    _amend_support(dist.discrete.ZeroInflatedProbs, with_zero)
    _amend_support(dist.discrete.HurdleProbs, with_zero)
    _amend_support(dist.Independent, _as_event)
    _amend_mixture()
