"""The paper's safety ratio: how many sigma out a sampler stays right."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._special import counts
from jaxtrunc.diagnostics._fit import goodness_of_fit

Sampler = Callable[[Array, Truncated, tuple[int, ...]], ArrayLike]

_FACTOR = 4.0  # between the depths tried on the way out
_BISECTIONS = 6  # which leaves 2% of the depth
# An exponential tail has this many of its means left beyond any draw that can occur.
_ROOM = 64


class Safety(NamedTuple):
    """The result of `safety_ratio`. Each array has the family's batch shape.

    Attributes:
        ratio: The greatest depth found right, in sigma. NaN if the draws are wrong at the mean.
        stop: Why the search ended: `"failure"`, `"cap"`, or `"support"` for the end of the
            support or of what the type of the draws can hold.
    """

    ratio: np.ndarray
    stop: np.ndarray


def textbook_inversion(key: Array, dist: Truncated, sample_shape: tuple[int, ...] = ()) -> Array:
    """q(F(a) + U P(I)), with accurate F and q: what is lost is lost by the formula alone."""
    whole = Truncated(dist.base)
    start = whole.cdf(dist.low - 1 if dist.discrete else dist.low)
    u = jax.random.uniform(key, (*sample_shape, *dist.batch_shape), start.dtype)
    return whole.icdf(start + u * (whole.cdf(dist.high) - start))


def _sampler(sampler: str | Sampler) -> Sampler:
    if callable(sampler):
        return sampler
    if sampler == "textbook":
        return textbook_inversion
    return lambda key, dist, shape: dist.sample_with_info(key, shape, method=sampler)[0]  # type: ignore[arg-type]


def _extent(base: Family) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, sigma, and the last bound that leaves something to draw."""
    whole = Truncated(base)
    centre, sigma, end = (np.asarray(x, float) for x in (base.mean(), whole.stddev(), whole.high))
    if not np.isfinite(sigma).all():
        mode = base.mode()
        centre = np.where(np.isfinite(sigma), centre, np.asarray(mode, float))
        sigma = np.where(np.isfinite(sigma), sigma, np.exp(-np.asarray(base.log_prob(mode), float)))
    if not base.discrete:
        info = np.finfo(whole.dtype)
        margin = 4 * float(info.eps) * np.maximum(np.abs(np.where(np.isinf(end), 0, end)), sigma)
        return centre, sigma, np.where(np.isinf(end), float(info.max) / _ROOM, end - margin)
    room = (
        _ROOM
        * np.maximum(sigma, np.asarray(base.variance(), float) / np.maximum(np.abs(centre), 1))
        + 2048
    )
    return centre, sigma, np.where(end >= counts.infinity(), end - room, end - 1)


def safety_ratio(
    base: Family,
    sampler: str | Sampler = "auto",
    *,
    key: Array | None = None,
    draws: int = 4096,
    cap: float = 1e6,
    false_alarm: float = 1e-6,
) -> Safety:
    """How far out a sampler stays right on X > a, as (a - mean) / sigma, for each batch element.

    Depths 0, 1, 4, 16, ... are tried until the draws fail `goodness_of_fit`, and the last step is
    bisected. A law without a variance is measured from its mode in units of 1 / f(mode).

    Args:
        base: The family, with any batch of parameters. They also set the precision.
        sampler: A `method` of `Truncated.sample`, `"textbook"` for `textbook_inversion`, or a
            function `sampler(key, dist, sample_shape)` of a `jt.Truncated`, called eagerly.
        key: A JAX key. By default `jax.random.key(0)`.
        draws: Draws for each element at each depth. More of them find a fault sooner.
        cap: The greatest depth to try.
        false_alarm: The chance, at most, that a right sampler fails at one depth.

    Examples:
        >>> normal = jt.Normal(jnp.float32(0), 1.0)
        >>> print(diagnostics.safety_ratio(normal).stop)
        cap
        >>> print(diagnostics.safety_ratio(normal, "textbook").ratio < 6)
        True
    """
    if not (0 < cap < np.inf and 0 < false_alarm < 1):
        raise ValueError(
            f"cap must be in (0, inf) and false_alarm in (0, 1), got {cap} and {false_alarm}"
        )
    key, draw = jax.random.key(0) if key is None else key, _sampler(sampler)
    centre, sigma, last = _extent(base)
    if not (sigma > 0).all():
        raise ValueError("base must not be a point mass, which has no sigma")
    with np.errstate(over="ignore"):  # the floats may hold more sigmas than they can count
        reach = np.maximum((last - centre) / sigma, 0)
    limit, trials = np.minimum(reach, cap), 0

    def is_right(depth: np.ndarray) -> np.ndarray:
        nonlocal trials
        trials += 1
        bound = np.minimum(centre + depth * sigma, last)
        dist = Truncated(base, above=bound if base.discrete else jnp.asarray(bound, base.dtype))
        return (
            goodness_of_fit(draw(jax.random.fold_in(key, trials), dist, (draws,)), dist)
            > false_alarm
        )

    good = np.zeros_like(limit)
    at_mean = is_right(good)
    bad, depth = np.where(at_mean, np.inf, 0), 1.0
    while (searching := np.isinf(bad) & (good < limit)).any():
        trial = np.where(searching, np.minimum(depth, limit), good)
        right = is_right(trial)
        good = np.where(searching & right, trial, good)
        bad = np.where(searching & ~right, trial, bad)
        depth *= _FACTOR if depth < 1e6 else 1e3
    failed = np.isfinite(bad)
    for _ in range(_BISECTIONS if failed.any() else 0):
        trial = np.where(
            failed,
            np.where(good > 0, np.sqrt(good) * np.sqrt(np.where(failed, bad, 0)), bad / 2),
            good,
        )
        right = is_right(trial)
        good, bad = np.where(right, trial, good), np.where(failed & ~right, trial, bad)
    stop = np.where(failed, "failure", np.where(reach < cap, "support", "cap"))
    return Safety(np.where(at_mean, good, np.nan), stop)
