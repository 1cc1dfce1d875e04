"""Censored likelihoods with their gradient, beside the formulas written by hand."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

import jaxtrunc as jt
from benchmarks.harness import Race, Rival
from benchmarks.models import ROWS, agreeing, regression


def _tobit(loc, scale, y, low, high):
    density = stats.norm.logpdf(y, loc, scale)
    return jnp.where(y <= 0, special.log_ndtr(-loc / scale), density)


def _weibull(loc, shape, t, limit, high):
    u = shape * (jnp.log(t) - loc)
    return jnp.where(t < limit, u + jnp.log(shape) - jnp.log(t), 0) - jnp.exp(u)


def _weibull_in_scale(loc, shape, t, limit, high):
    scale = jnp.exp(loc)
    log_hazard = jnp.log(shape / scale) + (shape - 1) * jnp.log(t / scale)
    return jnp.where(t < limit, log_hazard, 0) - (t / scale) ** shape


def censored(count: int, dtype) -> Iterator[Race]:
    rng = np.random.default_rng(1)
    y, limit = np.maximum(rng.normal(0.5, 1.3, ROWS), 0), rng.uniform(0.5, 3, ROWS)
    t = np.minimum(1.6 * rng.weibull(1.3, ROWS), limit)
    tobit = y, np.where(y > 0, y, -np.inf), y
    survival = t, limit, np.where(t < limit, t, np.inf)

    def normal_law(loc, scale, y, low, high):
        return jt.Censored(jt.Normal(loc, scale), low=0.0).log_prob(y)

    def normal_rows(loc, scale, y, low, high):
        return jt.Normal(loc, scale).log_prob_between(low, high)

    def weibull_law(loc, shape, t, limit, high):
        return jt.Censored(jt.Weibull(jnp.exp(loc), shape), high=limit).log_prob(t)

    def weibull_rows(loc, shape, t, limit, high):
        return jt.Weibull(jnp.exp(loc), shape).log_prob_between(t, high)

    normal = {"the formula by hand": _tobit}
    # The second needs one exponential a row and no logarithm, as it never forms the scale.
    weibull = {"the formula by hand": _weibull_in_scale, "the same in log scale": _weibull}
    for work, mine, by_hand, rows, target in (
        ("Tobit, by `Censored`", normal_law, normal, tobit, 1.25),
        ("Tobit, by `log_prob_between`", normal_rows, normal, tobit, 1.25),
        ("right-censored Weibull, by `Censored`", weibull_law, weibull, survival, 1.5),
        ("right-censored Weibull, by `log_prob_between`", weibull_rows, weibull, survival, 1.5),
    ):
        rows = tuple(jnp.asarray(x, dtype) for x in rows)
        rivals = [regression(name, formula, rows, dtype) for name, formula in by_hand.items()]
        ours, _ = agreeing(regression("ours", mine, rows, dtype), rivals[0])
        yield Race(work, ours, [Rival(rival, target) for rival in rivals])
