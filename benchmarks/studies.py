"""Jobs one step off the usual path, each beside the best ordinary way to write it."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

import jaxtrunc as jt
from benchmarks.harness import Contender, Race, Rival
from benchmarks.models import agreeing, is_finite


def _race(work, rival, functions, arguments, count, target) -> Race:
    names = zip(("jaxtrunc", rival), functions, strict=True)
    ours, theirs = agreeing(*(Contender(*x, arguments, count, is_finite) for x in names))
    return Race(work, ours, [Rival(theirs, target)])


def _gamma_slopes(shape):
    return jax.grad(lambda a: jt.Truncated(jt.Gamma(a), 2.0).log_prob(3.0).sum())(shape)


def _both_positive(loc, rho):
    return jt.TruncatedMultivariateNormal(loc, jnp.eye(2) * (1 - rho) + rho, 0.0).log_mass().mean()


def _by_plackett(loc, rho):
    """The mass at independence, plus the integral of the corner's density over the correlation."""
    nodes, weights = (
        jnp.asarray(x[:, None], loc.dtype) for x in np.polynomial.legendre.leggauss(20)
    )
    r, (u, v) = rho * (nodes + 1) / 2, loc.T
    corner = stats.norm.pdf(u) * stats.norm.pdf(v, r * u, jnp.sqrt(1 - r * r))
    return jnp.log(special.ndtr(loc).prod(1) + rho / 2 * (weights * corner).sum(0)).mean()


def _by_law(loc, u):
    law = jt.Truncated(jt.Normal(loc), 0.0)
    return law.icdf(u), law.log_mass()


def _by_hand(loc, u):
    mass = special.ndtr(loc)
    return loc - special.ndtri((1 - u) * mass), jnp.log(mass)


def _ghk(step, rho, uniforms):
    paths = jax.lax.scan(lambda x, u: step(rho * x, u), jnp.zeros_like(uniforms[0]), uniforms)
    return jax.nn.logsumexp(paths[1].sum(0))


def studies(count: int, dtype) -> Iterator[Race]:
    rng = np.random.default_rng(0)
    shapes = jnp.asarray(rng.uniform(1, 5, (max(count // 256, 1), 3, 5)), dtype)
    pair = _gamma_slopes, lambda a: _gamma_slopes(a.ravel()).reshape(a.shape)
    yield _race("gamma likelihood, n × 3 × 5", "the same, flat", pair, (shapes,), shapes.size, 1.25)

    loc, rho = jnp.asarray(rng.normal(size=(4000, 2)), dtype), jnp.asarray(0.4, dtype)
    pair = [jax.value_and_grad(f, (0, 1)) for f in (_both_positive, _by_plackett)]
    yield _race("bivariate probit likelihood", "a 20-point formula", pair, (loc, rho), len(loc), 8)

    uniforms = jnp.asarray(rng.uniform(0.01, 0.99, (10, 16_384)), dtype)
    pair = [jax.value_and_grad(functools.partial(_ghk, step)) for step in (_by_law, _by_hand)]
    yield _race("GHK simulator", "the formula by hand", pair, (rho, uniforms), uniforms.size, 2)
