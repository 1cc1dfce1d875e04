"""First calls: the wait for an answer, over that for the gradient of NumPyro's truncated normal."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxtrunc as jt
from benchmarks.harness import Contender, Race, Rival

ROWS = 500


def _cold(name, function, arguments=(), jit=True) -> Contender:
    def is_right(result):
        return all(np.isfinite(x).all() for x in jax.tree.leaves(result))

    return Contender(name, function, arguments, 1, is_right, jit)


def _notebook(base, low, grid):
    """Eleven plain calls, as they might be typed one after another."""
    key, law, both = jax.random.key(0), jt.Truncated(base, low), jt.Truncated(base, low, low + 9)
    summaries = law.mean(), law.variance(), law.median(), law.icdf([0.05, 0.95]), both.mean()
    draws = law.sample(key, (1000,)), law.sample(key, (5000,)), both.sample(key, (1000,))
    return summaries, draws, law.prob(grid), law.cdf(grid), law.cdf(grid[3])


def unit(dtype) -> Contender:
    """The program whose first call is the unit of waiting."""
    x = jnp.linspace(2, 5, ROWS, dtype=dtype)

    def stock(a):
        return dist.TruncatedNormal(a, a, low=x / 2, high=x + 4).log_prob(x).sum()

    return _cold("NumPyro's truncated normal", jax.value_and_grad(stock), (x,))


def first_answers(count: int, dtype) -> Iterator[Race]:
    x, k = jnp.linspace(2, 5, ROWS, dtype=dtype), jnp.arange(ROWS) % 7 + 1

    def race(work, ours, target):
        return Race(f"{work}, first call", ours, [Rival(unit(dtype), target)], cold=True)

    for name, target, *arguments in (
        ("gamma", 12, jt.Gamma(dtype.type(2)), 3, np.linspace(3, 10, 50, dtype=dtype)),
        ("Poisson", 15, jt.Poisson(dtype.type(4)), 3, np.arange(3, 53)),
    ):
        ours = _cold("jaxtrunc", _notebook, tuple(arguments), jit=False)
        yield race(f"eleven plain calls on a {name}", ours, target)

    def counts(p):
        return jt.NegativeBinomial.from_mean(p[0] * x, p[1])

    def late_entry(p):
        return jt.Truncated(jt.Gamma(*p), x / 2).log_prob_between(x, jnp.where(k > 3, x, jnp.inf))

    def box(p):
        spread = jnp.eye(5, dtype=dtype) + p[1]
        return jt.TruncatedMultivariateNormal(p[0] * x[:5], spread, low=0.0).log_mass()

    for name, target, rows in (
        ("late-entry gamma", 6, late_entry),
        ("censored negative binomial", 8, lambda p: jt.Censored(counts(p), high=7).log_prob(k)),
        ("truncated negative binomial", 7, lambda p: jt.Truncated(counts(p), k).log_prob(k + 1)),
        ("box, d = 5", 10, box),
    ):
        for order, derive, factor in (
            ("gradient", jax.value_and_grad, 1),
            ("Hessian", jax.hessian, 2),
        ):
            loss = derive(lambda p, rows=rows: rows(p).sum())
            ours = _cold("jaxtrunc", loss, (jnp.array([1.5, 2.0], dtype),))
            yield race(f"{name}, {order}", ours, factor * target)
