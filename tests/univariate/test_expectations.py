"""`expect` and `kl_divergence` against closed forms, mpmath and direct sums."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import jaxtrunc as jt
from tests.references.cases import Batch
from tests.support import both_precisions, each_family

inf = np.inf
TOLERANCE = {"float32": 1e-4, "float64": 1e-10}


@each_family()
def test_every_hard_case(family, dtype, strict):
    """The mean of arctan((X - origin) / spread), which each law has."""
    batch = Batch(family, dtype)

    def one(law, origin, spread):
        return law.expect(lambda x: jnp.arctan((x - origin) / spread))

    origin, spread = (jnp.asarray(x, dtype) for x in (batch.origin, batch.spread))
    got = np.asarray(jax.jit(jax.vmap(one))(batch.build(), origin, spread), float)
    want = batch.want("arctan")
    # f sees x as a float. Where that grid is too coarse for f, the answer may be NaN.
    coarse = batch.eps * np.abs(batch.origin) / batch.spread
    error = np.abs(got - want) - batch.conditioning("arctan")
    error -= np.abs(np.asarray(origin, float) - batch.origin) / batch.spread
    error = np.where(np.isnan(got) & (coarse > 0.01), 0, error - np.minimum(coarse, 0.1) ** 2)
    # The reference's nodes do not resolve a step that lies so many decades below the peak.
    worst, case = batch.worst(np.where((batch.spread <= 1e-29) & (batch.origin == 0), 0, error))
    assert worst < TOLERANCE[dtype.name], case


def test_a_step_far_below_the_peak(dtype):
    def integrand(u):
        return mp.exp(u / 1000 - mp.exp(u)) * mp.atan(mp.exp(u) * 1e30)

    want = mp.quad(integrand, mp.linspace(-120, 5, 126)) / mp.gamma(0.001)
    close(jt.Gamma(0.001).expect(lambda x: jnp.arctan(x * 1e30)), float(want), dtype)


def close(got, want, dtype, factor=1):
    np.testing.assert_allclose(got, want, rtol=factor * TOLERANCE[dtype.name])


@both_precisions
def test_powers_under_a_heavy_tail_and_their_gradients(dtype, strict):
    """E X**r = low**r alpha / (alpha - r), of which most may lie beyond the floats."""
    alpha, r, low = np.array(
        [(3, 2, 1), (0.5, 0.46875, 1), (0.015625, -1, 1e10), (2, 1.875, 1e5), (1, 1, 1), (1, 2, 3)]
    ).T

    def moment(alpha, r, low):
        return jt.Truncated(jt.Pareto(1.0, alpha), low).expect(lambda x: x**r)

    run = jax.jit(jax.vmap(jax.value_and_grad(moment, (0, 1, 2))))
    value, slopes = run(*(x.astype(dtype) for x in (alpha, r, low)))
    np.testing.assert_array_equal(value[4:], inf)
    alpha, r, low = alpha[:4], r[:4], low[:4]
    want = low**r * alpha / (alpha - r)
    close(value[:4], want, dtype)
    logs = 1 / alpha - 1 / (alpha - r), np.log(low) + 1 / (alpha - r), r / low
    close(np.array(slopes)[:, :4], want * np.array(logs), dtype, 100)


@both_precisions
@pytest.mark.parametrize(
    ("law", "f", "want"),
    [
        (lambda: jt.Normal(), lambda x: jnp.exp(5 * x), np.exp(12.5)),
        (lambda: jt.Normal(), lambda x: x**8, 105),
        (lambda: jt.Normal(), lambda x: jnp.cos(2 * x), np.exp(-2)),
        (
            lambda: jt.Normal(),
            lambda x: jnp.maximum(x - 1, 0),
            stats.norm.pdf(1) - stats.norm.sf(1),
        ),
        (lambda: jt.Normal(), lambda x: 2.0, 2),
        (lambda: jt.Normal(), lambda x: x > 1, stats.norm.sf(1)),
        (lambda: jt.Truncated(jt.Normal(), 1e6), jnp.log, np.log(1e6)),
        (lambda: jt.Truncated(jt.Normal(), 1e6), lambda x: (x - 1e6) ** 2, 2e-12 * (1 - 5e-12)),
        (lambda: jt.Truncated(jt.Normal(), 3.0, 3.0), jnp.exp, np.exp(3)),
        (lambda: jt.Uniform(), jnp.log, -1),
        (lambda: jt.Uniform(), lambda x: x**-0.5, 2),
        (lambda: jt.Gamma(2.0**-10), jnp.log, special.digamma(2.0**-10)),
        (lambda: jt.Gamma(3.0), jnp.reciprocal, 0.5),
        (lambda: jt.LogNormal(0.0, 2.0), jnp.square, np.exp(8)),
        (lambda: jt.Beta(0.5, 2.0), jnp.log, special.digamma(0.5) - special.digamma(2.5)),
        (lambda: jt.Cauchy(), lambda x: jnp.log1p(x * x), np.log(4)),
        (lambda: jt.StudentT(2.125), jnp.square, 17),
        (lambda: jt.Poisson(3.0), lambda k: jnp.cos(jnp.pi * k), np.exp(-6)),
        (lambda: jt.Poisson(1e6), lambda k: (k - 1e6) ** 2, 1e6),
        (lambda: jt.Geometric(2.0**-20), lambda k: k, 2**20 - 1),
        (lambda: jt.Zipf(1.125), jnp.log, float(-mp.zeta(1.125, 1, 1) / mp.zeta(1.125))),
        (lambda: jt.Zipf(2.125), lambda k: k, special.zeta(1.125) / special.zeta(2.125)),
        (lambda: jt.LogConcave(lambda x: -(x**4)), lambda x: x**4, 0.25),
    ],
)
def test_closed_forms(law, f, want, dtype, strict):
    got = law().expect(f)
    assert got.dtype == dtype
    close(got, want, dtype, 3)


@both_precisions
@pytest.mark.parametrize(
    ("law", "f"),
    [
        (lambda: jt.Cauchy(), lambda x: x),
        (lambda: jt.StudentT(2.0), jnp.square),
        (lambda: jt.Exponential(), jnp.exp),
        (lambda: jt.LogNormal(), jnp.exp),
        (lambda: jt.Uniform(), jnp.reciprocal),
        (lambda: jt.Gamma(1.0), jnp.reciprocal),
        (lambda: jt.Normal(), jnp.log),
        (lambda: jt.Normal(), lambda x: 1 / (x - 0.3) ** 2),
        (lambda: jt.Zipf(2.0), lambda k: k),
        (lambda: jt.Poisson(2.0), jnp.log),
    ],
)
def test_what_does_not_exist_is_not_finite(law, f, dtype):
    assert not np.isfinite(law().expect(f))


def test_a_point_moves_with_its_bound(dtype):
    """The gamma's coordinate has its peak at 2."""

    def cubes(x, factor):
        return jt.Truncated(jt.Gamma(2.0), x, x).expect(lambda x: factor * x**3).sum()

    x = np.array([1.0, 2.0, 3.0])
    along_x, along_factor = jax.jit(jax.grad(cubes, (0, 1)))(x, 5.0)
    close(along_x, 15 * x**2, dtype)
    close(along_factor, 36, dtype)


@both_precisions
def test_counts_on_both_sides_of_the_longest_direct_sum(dtype):
    last = np.array([5, 512, 513, 543, 544, 560, 561, 600, 2**24 + 3, 2 * 10**9 + 1])
    law = jt.LogConcave(lambda x, rate: -rate * x, 2.0**-30, support=(0, None), discrete=True)
    with mp.workdps(50):
        want = [1 / mp.expm1(2.0**-30) - n / mp.expm1(n * 2.0**-30) for n in (last + 1).tolist()]
    close(jt.Truncated(law, high=last).expect(lambda x: x), np.array(want, float), dtype)


def test_bad_arguments():
    with pytest.raises(TypeError, match="f must be a function"):
        jt.Normal().expect(2.0)
    with pytest.raises(ValueError, match="f must return one number"):
        jt.Normal().expect(lambda x: x * jnp.ones(2))
    with pytest.raises(TypeError, match="both be continuous or both be counts"):
        jt.kl_divergence(jt.Normal(), jt.Poisson(1.0))
    with pytest.raises(TypeError, match="q must be a jaxtrunc family"):
        jt.kl_divergence(jt.Normal(), stats.norm())


@both_precisions
def test_divergence_of_normals(dtype, strict):
    """Uncut, far out where both are exponential, uncovered, and invalid."""

    def divergence(scale, low, other_low):
        p = jt.Truncated(jt.Normal(0.0, scale), low)
        return jt.kl_divergence(p, jt.Truncated(jt.Normal(0.0, 1.0), other_low))

    scale, *lows = np.array(
        [(2, -inf, -inf), (0.5, 0, -inf), (2, 1e10, 1e10), (1, 0, 0.5), (-1, 0, 0)], dtype
    ).T
    value, slope = jax.jit(lambda s: jax.jvp(lambda s: divergence(s, *lows), (s,), (s / s,)))(scale)
    close(value, [1.5 - np.log(2), np.log(4) - 0.375, 3 - np.log(4), inf, np.nan], dtype)
    close(slope[:3], [1.5, -1.5, 3], dtype, 30)


def _of_gammas(a, b):
    return (a - b) * special.digamma(a) - special.gammaln(a) + special.gammaln(b)


@both_precisions
@pytest.mark.parametrize(
    ("p", "q", "want"),
    [
        (lambda: jt.Gamma(2.0**-8), lambda: jt.Gamma(2.0), _of_gammas(2.0**-8, 2)),
        (lambda: jt.Gamma(3.0), lambda: jt.Exponential(), _of_gammas(3, 1)),
        (lambda: jt.Exponential(), lambda: jt.Gamma(3.0), _of_gammas(1, 3)),
        (lambda: jt.Cauchy(), lambda: jt.Cauchy(3.0, 2.0), np.log(18 / 8)),
        (lambda: jt.Cauchy(), lambda: jt.Normal(), inf),
        (
            lambda: jt.Normal(),
            lambda: jt.Laplace(),
            np.log(2 / np.pi / np.e) / 2 + (2 / np.pi) ** 0.5,
        ),
        (lambda: jt.Normal(), lambda: jt.Gamma(2.0), inf),
        (lambda: jt.Uniform(1, 2), lambda: jt.Uniform(0, 4), np.log(4)),
        (lambda: jt.Uniform(), lambda: jt.Beta(2.0, 2.0), 2 - np.log(6)),
        (
            lambda: jt.Uniform(1, 3),
            lambda: jt.Affine(jt.Beta(2.0, 2.0), 1.0, 2.0),
            2 - np.log(6),
        ),
        (lambda: jt.Pareto(1.0, 2.0**-7), lambda: jt.Pareto(1.0, 1.0), 127 - 7 * np.log(2)),
        (lambda: jt.Beta(0.0625, 1.0), lambda: jt.Beta(1.0, 1.0), 15 - np.log(16)),
        (lambda: jt.Truncated(jt.Normal(), 40.0), lambda: jt.Normal(), -stats.norm.logsf(40)),
        (lambda: jt.Truncated(jt.Normal(), 1.0, 1.0), lambda: jt.Normal(), inf),
        (lambda: jt.Poisson(3.0), lambda: jt.Poisson(1e3), 3 * np.log(3e-3) + 997),
        (lambda: jt.Poisson(3.0), lambda: jt.Binomial(900, 0.5), inf),
        (lambda: jt.Binomial(1, 0.5), lambda: jt.Geometric(0.5), np.log(2) / 2),
        (
            lambda: jt.Zipf(1.5),
            lambda: jt.Zipf(2.0),
            float(mp.log(mp.zeta(2) / mp.zeta(1.5)) - mp.zeta(1.5, 1, 1) / mp.zeta(1.5) / 2),
        ),
    ],
)
def test_divergences_in_closed_form(p, q, want, dtype, strict):
    close(jt.kl_divergence(p(), q()), want, dtype)


def _of_betas(a, b, c, d):
    logs = special.digamma([a, b]) - special.digamma(a + b)
    return special.betaln(c, d) - special.betaln(a, b) + logs @ [a - c, b - d]


def _own_beta(a, b, coordinate):
    def log_density(x):
        return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x)

    return jt.LogConcave(log_density, support=(0, 1), coordinate=coordinate)


@both_precisions
@pytest.mark.parametrize(
    ("p", "q", "want"),
    [
        (
            lambda: jt.Beta([[1], [2**-7], [2**20]], [[2**-7], [1], [1]]),
            lambda: jt.Uniform(),
            [[_of_betas(*x, 1, 1)] for x in ((1, 2**-7), (2**-7, 1), (2**20, 1))],
        ),
        (
            lambda: jt.Beta(1.0, 2.0**-5),
            lambda: jt.Exponential(),
            _of_betas(1, 2**-5, 1, 1) + 1 / (1 + 2**-5),
        ),
        (
            lambda: jt.PowerLaw(np.array([0, 2**20 - 1]), 0.0, 1.0),
            lambda: jt.Beta(2.0, 3.0),
            [_of_betas(1, 1, 2, 3), _of_betas(2**20, 1, 2, 3)],
        ),
        (
            lambda: jt.Uniform(1 - 2.0**-20, 1.0),
            lambda: jt.Beta(1.0, 3.0),
            3 * 20 * np.log(2) + 2 - np.log(3),
        ),
        (lambda: jt.Beta(2.0, 0.125), lambda: _own_beta(1, 2, "logit"), _of_betas(2, 0.125, 1, 2)),
    ],
)
def test_divergences_with_mass_piled_at_an_end(p, q, want, dtype, strict):
    close(jt.kl_divergence(p(), q()), want, dtype)


def test_gradient_of_a_divergence_in_both_laws(dtype):
    def divergence(v):
        return jt.kl_divergence(jt.Gamma(v[0]), jt.Gamma(v[1]))

    want = [special.polygamma(1, 3) * 1.5, special.digamma(1.5) - special.digamma(3)]
    close(jax.jit(jax.grad(divergence))(jnp.array([3.0, 1.5])), want, dtype, 100)
