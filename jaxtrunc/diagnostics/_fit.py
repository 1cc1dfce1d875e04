"""Tests of draws against the law that they should follow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import next_up

# The cdf values at which draws are counted: even in the bulk, and geometric into both tails.
_TAIL = np.array([1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.025])
_LEVELS = np.concatenate([_TAIL, np.linspace(0.05, 0.95, 19), 1 - _TAIL[::-1]])


def _draws(draws: ArrayLike) -> np.ndarray:
    values = np.asarray(draws)
    if values.ndim == 0 or len(values) < 2:
        raise ValueError(
            f"draws must have two or more along their first axis, got shape {values.shape}"
        )
    return values


def z_statistic(draws: ArrayLike, mean: ArrayLike) -> np.ndarray:
    """The paper's Z = (sample mean - mean) / (S / √n), along the first axis, in float64.

    It is near standard normal for a right sampler, and NaN if a draw failed. Far out, pass draws
    and a mean that were both taken from an `origin`.

    Examples:
        >>> dist = jt.Truncated(jt.Normal(), low=38.45)
        >>> excess = dist.sample(jax.random.key(0), (100_000,), origin=38.45)
        >>> bool(abs(diagnostics.z_statistic(excess, dist.mean(origin=38.45))) < 4)
        True
    """
    values = _draws(draws)
    failed = (
        (values == counts.missing()) | (abs(values) == counts.infinity())
        if values.dtype.kind == "i"
        else False
    )
    errors = np.where(failed, np.nan, values.astype(float)) - np.asarray(mean, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return errors.mean(0) / errors.std(0, ddof=1) * np.sqrt(len(errors))


@jax.jit
def _thresholds(dist: Truncated) -> tuple[Array, Array, Array]:
    """Points x, and the least and most probability of a rounded draw at or below each."""
    levels = jnp.asarray(_LEVELS, dist.log_mass().dtype).reshape(
        (-1,) + (1,) * len(dist.batch_shape)
    )
    x = dist.icdf(levels)
    if dist.discrete:
        return x, dist.cdf(x), dist.cdf(x)
    least, most = dist.cdf(jnp.stack([-next_up(-x), next_up(next_up(x))]))
    # Draws that no float holds are moved inside the support, past such a point.
    return x, jnp.where(next_up(x) >= dist.high, 0, least), most


def goodness_of_fit(draws: ArrayLike, dist: Truncated) -> np.ndarray:
    """A p-value for each batch element: could these draws, along the first axis, be from `dist`?

    At 33 quantiles, from 1e-6 to 1 - 1e-6, the share of draws at or below is held against the
    cdf by Chernoff's bound on a binomial tail; Bonferroni's bound joins them. So the p-value is
    conservative, holds for counts too, and allows for draws rounded to their float type. A draw
    that is NaN, infinite or outside the interval gives 0.

    Examples:
        >>> dist = jt.Truncated(jt.Poisson(3.0), low=2)
        >>> x = dist.sample(jax.random.key(0), (10_000,))
        >>> bool(diagnostics.goodness_of_fit(x, dist) > 1e-3)
        True
        >>> bool(diagnostics.goodness_of_fit(x, jt.Truncated(jt.Poisson(3.3), low=2)) > 1e-3)
        False
    """
    values = _draws(draws)
    if values.shape[1:] != dist.batch_shape:
        raise ValueError(f"draws must have shape (n, *{dist.batch_shape}), got {values.shape}")
    points, least, most = map(np.asarray, _thresholds(dist))
    share = np.stack([(values <= point).mean(0) for point in points])
    # The margin keeps a cdf that rounded to 0 or 1 from ruling out a possible draw.
    margin = float(np.finfo(least.dtype).eps)
    expected = np.clip(np.clip(share, least, most), margin, 1 - margin)
    with np.errstate(divide="ignore", invalid="ignore"):
        divergence = np.where(share > 0, share * np.log(share / expected), 0)
        divergence += np.where(share < 1, (1 - share) * np.log((1 - share) / (1 - expected)), 0)
    p_value = np.minimum(2 * len(_LEVELS) * np.exp(-len(values) * divergence.max(0)), 1)
    inside = (
        np.isfinite(values) & (values >= np.asarray(dist.low)) & (values <= np.asarray(dist.high))
    )
    if dist.discrete:
        inside &= (values == np.floor(np.where(inside, values, 0))) & (values != counts.infinity())
    return np.where(inside.all(0), np.where(np.isnan(least).any(0), np.nan, p_value), 0)
