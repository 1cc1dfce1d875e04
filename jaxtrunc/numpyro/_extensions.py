"""Extends NumPyro's wrappers and its `kl_divergence` to our laws.

A wrapper takes its support from its base or first component, and then gives -inf outside it. It has
no hook for another, so this module amends it. With any other base it works as before.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

import jaxtrunc as jt
from jaxtrunc.numpyro._adapter import Adapter
from jaxtrunc.numpyro._bases import FAMILIES
from jaxtrunc.numpyro._densities import GATED, ends_of, laws_in
from jaxtrunc.numpyro._support import (
    IndependentRange,
    Range,
    RangeAbove,
    RangeBelow,
    range_of,
    with_zero,
)
from jaxtrunc.numpyro._truncated import Truncated, plain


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
    """Makes all these changes."""
    for wrapper in GATED:
        _amend_support(wrapper, with_zero)
    _amend_support(dist.Independent, _as_event)
    _amend_mixture()
    _register_divergences()


def _divergence(p: Any, q: Any) -> Array:
    try:
        first, second = plain(p), plain(q)
    except TypeError as error:
        # With this error, NumPyro's mean-field ELBO falls back on draws.
        raise NotImplementedError(f"kl_divergence cannot take these laws: {error}") from error
    value = jt.kl_divergence(first, second)
    shape = jnp.broadcast_shapes(p.batch_shape, q.batch_shape)
    # NumPyro's wrappers may have put axes of size 1 in front of every leaf.
    value = value.reshape(value.shape[max(value.ndim - len(shape), 0) :])
    return jnp.broadcast_to(value, shape)


def _register_divergences() -> None:
    """Registers every pair of one of ours with one that has a family of ours, or is a mixture."""
    others = (*FAMILIES, dist.MixtureGeneral, dist.MixtureSameFamily)
    dist.kl_divergence.add((Truncated, (Truncated, *others)), _divergence)
    dist.kl_divergence.add((others, Truncated), _divergence)
