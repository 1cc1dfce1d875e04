"""`Density` against SciPy and closed forms, and what it must refuse."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import stats

import jaxtrunc as jt
from tests.support import (
    KEY,
    Z_LIMIT,
    assert_follows,
    assert_has_pmf,
    assert_lowers,
    both_precisions,
)

INF = np.inf
TOLERANCE = {"float32": 5e-5, "float64": 1e-10}
LEVELS = np.array([1e-20, 1e-4, 0.3, 0.6, 0.999])


def humps(x, gap, width):
    return jnp.logaddexp(norm.logpdf(x), norm.logpdf(x, gap, width))


def two_normals(gap, width):
    return stats.Mixture([stats.Normal(), stats.Normal(mu=gap, sigma=width)])


# A log-density, its options, and SciPy's law.
SHAPES = {
    "poles": (lambda x: -0.5 * jnp.log(x) - 0.25 * jnp.log1p(-x), (0, 1), stats.beta(0.5, 0.75)),
    "deep pole": (lambda x: -0.95 * jnp.log(x) - x, (0, None), stats.gamma(0.05)),
    "heavy": (lambda x: -2.25 * jnp.log1p(x * x / 3.5), (None, None), stats.t(3.5)),
    "kink": (lambda x: -jnp.abs(x - 0.7), (None, None), stats.laplace(0.7)),
    "remote": (lambda x: -((x - 300) ** 2) / 2, (None, None), stats.norm(300)),
    "minute": (lambda x: -((x * 1e12) ** 2) / 2, (None, None), stats.norm(0, 1e-12)),
    "steps": (
        lambda x: jnp.where(x < 1.3, 0.0, jnp.where(x < 2.1, -jnp.inf, 1.0)),
        (0, 3),
        stats.rv_histogram(([1, 0, np.e], [0, 1.3, 2.1, 3]), density=True),
    ),
}


@both_precisions
@pytest.mark.parametrize("shape", SHAPES)
def test_every_member(shape, dtype, strict):
    (log_density, support, exact), tolerance = SHAPES[shape], TOLERANCE[dtype.name]
    x, spread = exact.ppf(LEVELS[1:]).astype(dtype), exact.std()

    @jax.jit
    def run(law):
        at = law.log_prob(x), law.log_cdf(x), law.log_sf(x)
        return at, law.icdf(LEVELS.astype(dtype)), law.mean(), law.sample(KEY, (100_000,))

    held = x > 1e-30 if shape == "deep pole" else np.isfinite(x)
    at, quantiles, mean, draws = jax.device_get(
        run(jt.Truncated(jt.Density(log_density, support=support)))
    )
    for got, name in zip(at, ("logpdf", "logcdf", "logsf"), strict=True):
        want = getattr(exact, name)(x.astype(float))
        np.testing.assert_allclose(got[held], want[held], rtol=tolerance, atol=tolerance)
    want = exact.ppf(LEVELS.astype(dtype).astype(float))
    np.testing.assert_allclose(quantiles, want, rtol=10 * tolerance, atol=1e-30)
    np.testing.assert_allclose(mean, exact.mean(), rtol=tolerance, atol=tolerance * spread)
    assert_follows(
        draws[draws > 1e-30] if shape == "deep pole" else draws,
        lambda x: (
            (exact.cdf(x) - exact.cdf(1e-30)) / exact.sf(1e-30)
            if shape == "deep pole"
            else exact.cdf(x)
        ),
    )


@both_precisions
def test_a_second_hump_is_found_wherever_it_lies(dtype):
    rng = np.random.default_rng(0)
    gap = (rng.choice([-1, 1], 200) * 10 ** rng.uniform(0, 3, 200)).astype(dtype)
    width = (10 ** rng.uniform(-1, 0.5, 200)).astype(dtype)
    law = jt.Truncated(jt.Density(humps, gap, width), low=0.5)
    want = np.log((stats.norm.sf(0.5) + stats.norm.sf(0.5, gap, width)) / 2)
    np.testing.assert_allclose(law.log_mass(), want, atol=4 * TOLERANCE[dtype.name])


@both_precisions
def test_moments_mode_and_divergence(dtype):
    law, exact = jt.Truncated(jt.Density(humps, 6.0, 0.25)), two_normals(6.0, 0.25)
    got = law.variance(), law.entropy(), law.mode(), law.expect(jnp.cos)
    want = exact.variance(), exact.entropy(), 6, (np.exp(-0.5) + np.cos(6) * np.exp(-1 / 32)) / 2
    np.testing.assert_allclose(got, want, rtol=max(TOLERANCE[dtype.name], 1e-8))
    own, normal = jt.Density(lambda x: -x * x / 2), jt.Normal(1.0, 2.0)
    got = jt.kl_divergence(own, normal), jt.kl_divergence(normal, own)
    np.testing.assert_allclose(got, [np.log(2) - 0.25, 2 - np.log(2)], TOLERANCE[dtype.name])
    assert np.isnan(jt.Density(lambda x: -jnp.log1p(x * x), support=(0, None)).mean())


def gamma(x, shape, start):
    return (shape - 1) * jnp.log(x - start) - (x - start)


@both_precisions
def test_gradients_in_a_pole_a_support_and_a_bound(dtype):
    def likelihood(make, v):
        return jt.Truncated(make(v[0], v[1]), high=v[2]).log_prob(1.75)

    def exact(v):
        return stats.gamma.logpdf(1.75, v[0], v[1]) - stats.gamma.logcdf(v[2], v[0], v[1])

    v, steps = np.array([0.3, 1.0, 3.0]), 1e-5 * np.eye(3)
    got = jax.jit(jax.grad(likelihood, 1), static_argnums=0)(
        lambda shape, start: jt.Density(gamma, shape, start, support=(start, None)), v.astype(dtype)
    )
    want = [(exact(v + h) - exact(v - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(got, want, rtol={"float32": 1e-3, "float64": 1e-5}[dtype.name])


def test_a_hessian(dtype):
    def log_mass(v):
        return jt.Truncated(jt.Density(lambda x, loc: -((x - loc) ** 2) / 2, v[0]), v[1]).log_mass()

    hazard = stats.norm.pdf(1.5) / stats.norm.sf(1.5)
    want = hazard * (hazard - 1.5) * np.array([[-1, 1], [1, -1]])
    np.testing.assert_allclose(jax.jit(jax.hessian(log_mass))(np.array([0.5, 2.0])), want, 1e-9)


@both_precisions
def test_second_derivatives_of_quantiles_and_draws(dtype):
    """A logistic law's, with the median on the landmark 0."""
    levels, point = np.array([1e-20, 0.3, 0.5, 0.999], dtype), np.array([0, 1.25], dtype)

    def log_density(x, loc, scale):
        return -2 * jnp.logaddexp((x - loc) / (2 * scale), (loc - x) / (2 * scale))

    def values(v):
        law = jt.Truncated(jt.Density(log_density, v[0] + v[0] ** 2, jnp.exp(v[0]) * v[1]))
        x = jnp.concatenate([law.icdf(levels), law.sample(KEY, (3,))])
        return x, x

    got, x = jax.jit(jax.jacfwd(jax.jacrev(values, has_aux=True), has_aux=True))(point)
    z = np.concatenate([stats.logistic.ppf(levels), x[4:] / point[1]])
    want = np.moveaxis([[2 + z * point[1], z], [z, 0 * z]], -1, 0)
    # Rounding the log-density, which is about -|z|, moves terms of the size z² that cancel.
    noise = 2 * np.finfo(dtype).eps * np.abs(z[:, None, None]) ** 3
    assert (
        np.abs(got - want) < np.maximum({"float32": 1e-2, "float64": 1e-9}[dtype.name], noise)
    ).all()


@pytest.mark.parametrize("loc", [0.0, 0.7])
def test_a_jump_moves_with_its_breakpoint(loc, dtype):
    def mean(loc):
        step = lambda x, loc: jnp.where(x < loc, 0.0, np.log(3))  # noqa: E731
        return jt.Density(step, loc, support=(-1, 1), breakpoints=(loc,)).mean()

    want = -2 * loc / (4 - 2 * loc) + 2 * (1 - loc**2) / (4 - 2 * loc) ** 2
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(loc), want, 1e-10)


@both_precisions
def test_pathwise_gradients(dtype):
    """Each draw of a cut exponential moves as its closed quantile does."""

    def draws(v):
        law = jt.Density(lambda x, rate: -rate * x, v[0], support=(0, None))
        return jt.Truncated(law, v[1]).sample(KEY, (2000,))

    v = np.array([2.0, 3.0], dtype)
    x, slopes = jax.jit(lambda v: (draws(v), jax.jacfwd(draws)(v)))(v)
    want = np.column_stack([(3 - x) / 2, np.ones_like(x)])
    np.testing.assert_allclose(slopes, want, atol=20 * TOLERANCE[dtype.name])
    total = jax.jit(jax.grad(lambda v: draws(v).mean()))(v)
    np.testing.assert_allclose(total, want.mean(0), atol=20 * TOLERANCE[dtype.name])


def inflated(k, rate):
    poisson = k * jnp.log(rate) - rate - gammaln(k + 1)
    return jnp.where(k == 7, jnp.logaddexp(poisson, 0.0), jnp.where(k == 3, -jnp.inf, poisson))


@both_precisions
def test_counts_of_any_shape(dtype, strict):
    k, rates = np.arange(1, 700), np.array([2.0, 60.0], dtype)
    pmf = (stats.poisson.pmf(k[:, None], rates.astype(float)) + (k == 7)[:, None]) * (k != 3)[
        :, None
    ]
    pmf /= pmf.sum(0)

    @jax.jit
    def run(law):
        cdf = law.cdf(np.array([[2], [7]]))
        return cdf, law.icdf(cdf), law.mean(), law.mode(), law.sample(KEY, (100_000,))

    law = jt.Truncated(jt.Density(inflated, rates, support=(0, None), discrete=True), low=1)
    cdf, quantiles, mean, mode, draws = jax.device_get(run(law))
    np.testing.assert_allclose(cdf, pmf.cumsum(0)[[1, 6]], TOLERANCE[dtype.name])
    np.testing.assert_allclose(mean, k @ pmf, TOLERANCE[dtype.name])
    assert quantiles.tolist() == [[2, 2], [7, 7]] and mode.tolist() == [7, 7]
    for column, weights in zip(draws.T, pmf.T, strict=True):
        assert_has_pmf(column, k[k != 3], weights[k != 3])


def test_the_most_counts(dtype):
    level = jt.Density(
        lambda k, rate: -rate * jnp.abs(k), 0.0, support=(-9000, 15_000), discrete=True
    )
    np.testing.assert_allclose(level.log_prob(5), -np.log(24_001), 1e-12)
    far = jt.Density(inflated, 1e6, support=(0, None), discrete=True)
    np.testing.assert_allclose(far.mean(), (1e6 + 7) / 2, 1e-8)
    with pytest.raises(ValueError, match="cannot be resolved"):
        jt.Density(lambda k: -2 * jnp.log(k), support=(1, None), discrete=True).log_prob(1)


@pytest.mark.parametrize(
    ("log_density", "complaint"),
    [
        (lambda x: -jnp.log1p(jnp.abs(x)), "improper"),
        (lambda x: -jnp.log(jnp.abs(x)) - x * x, "improper"),
        (lambda x: jnp.log(x) - x, "NaN"),
        (lambda x: jnp.log1p(-x * x) / 2, "NaN"),
        (lambda x: jnp.sin(1e5 * x) - x * x, "cannot be resolved"),
        (lambda x: 1e9 - x * x, "rounding"),
    ],
)
def test_a_faulty_density_is_refused(log_density, complaint):
    law = jt.Density(log_density)
    with pytest.raises(ValueError, match=complaint):
        law.sample(KEY)
    assert np.isnan(jax.jit(lambda law: law.log_prob(0.5))(law))


def test_a_fault_stays_in_its_element():
    @jax.jit
    def run(rate):
        law = jt.Truncated(jt.Density(lambda x, rate: -rate * jnp.abs(x), rate))
        return (
            law.log_prob(0.0),
            law.cdf(0.0),
            law.median(),
            law.mean(),
            law.sample(KEY),
            law.mode(),
        )

    values = np.array(run(np.array([2.0, -1.0])))
    np.testing.assert_allclose(values[:4, 0], [0, 0.5, 0, 0], atol=1e-5)
    assert np.isnan(values[:, 1]).all() and np.isfinite(values[:, 0]).all()


def test_a_spike_needs_its_breakpoint(dtype):
    def spike(x):
        return humps(x, 37.3, 1e-5) - np.log(2)

    np.testing.assert_allclose(jt.Density(spike, breakpoints=[37.3], normalized=True).mean(), 18.65)
    with pytest.raises(ValueError, match="must be 1, so name its narrow peaks"):
        jt.Density(spike, normalized=True)
    assert np.isnan(jax.jit(lambda: jt.Density(spike, normalized=True).log_prob(0.0))())


def test_it_has_no_envelope():
    with pytest.raises(ValueError, match="no envelope"):
        jt.Density(norm.logpdf).sample(KEY, method="tangent")
    with pytest.raises(TypeError, match="breakpoints must be a sequence"):
        jt.Density(norm.logpdf, breakpoints=1.0)


@both_precisions
def test_censored_far_out(dtype):
    law, tolerance = jt.Density(lambda x: -x * x / 2), TOLERANCE[dtype.name]
    got = law.log_prob_between([1000.0, 1.0, 1.0], [INF, 1.0, 2.0])
    want = stats.norm.logsf(1000), stats.norm.logpdf(1), np.log(np.diff(stats.norm.cdf([1, 2])))[0]
    np.testing.assert_allclose(got, want, tolerance)
    np.testing.assert_allclose(jt.Censored(law, 0.0).mean(), stats.norm.pdf(0), tolerance)


def test_mixed_and_mapped(dtype):
    def mixture(gap):
        return jt.TruncatedMixture([jt.Density(humps, gap, 1.0), jt.Normal(9.0)], [2, 1], low=-9.0)

    exact = stats.Mixture([stats.Normal(mu=mu) for mu in (0, 4, 9)])
    np.testing.assert_allclose(mixture(4.0).log_prob(3.0), exact.logpdf(3), 1e-10)
    slope = jax.jit(jax.grad(lambda gap: mixture(gap).icdf(0.5)))(4.0)
    median = exact.icdf(0.5)
    np.testing.assert_allclose(slope, stats.norm.pdf(median, 4) / 3 / exact.pdf(median), 1e-8)
    mirrored = jt.Affine(jt.Density(humps, 4.0, 1.0), 1e4, -2.0)
    np.testing.assert_allclose(mirrored.log_cdf(1e4 - 6), two_normals(4, 1).logccdf(3), 1e-10)
    grown = jt.Transformed(jt.Density(humps, 4.0, 1.0), jnp.exp, jnp.log)
    np.testing.assert_allclose(grown.mean(), (np.exp(0.5) + np.exp(4.5)) / 2, 1e-10)


def test_a_batch_a_stack_and_a_pickle():
    gaps = np.linspace(0, 9, 20_000, dtype=np.float32)
    x = jt.Density(humps, gaps, 1.0).sample(KEY)
    assert abs(np.sum((x - gaps / 2) / np.sqrt(1 + gaps**2 / 4))) < Z_LIMIT * len(x) ** 0.5
    stack = jax.vmap(lambda gap: jt.Density(lambda x: humps(x, gap, 1.0)))(gaps[::9999])
    np.testing.assert_allclose(stack.mean(), gaps[::9999] / 2, atol=1e-5)
    law = pickle.loads(pickle.dumps(jt.Density(humps, 3.0, 1.0, breakpoints=(3.0,))))
    np.testing.assert_allclose(law.mean(), 1.5, 1e-5)


def test_lowers_for_accelerators():
    def run(gap):
        law = jt.Truncated(jt.Density(humps, gap, gap), gap)
        return law.sample(KEY), law.log_prob(gap)

    assert_lowers(run, np.float32, np.ones(3, np.float32))


@pytest.mark.parametrize("member", ["icdf", "sample"])
def test_a_single_point_leaves_the_other_gradients_alone(member, dtype):
    def points(loc):
        base = jt.Density(lambda x, loc: -((x - loc) ** 2) / 2, loc)
        law = jt.Truncated(base, np.array([1.0, -np.inf]), np.array([1.0, np.inf]))
        return law.icdf(0.3) if member == "icdf" else law.sample(KEY)

    np.testing.assert_allclose(jax.jit(jax.jacrev(points))(0.5), [0, 1], atol=1e-9)


def test_so_does_a_point_at_which_the_density_vanishes(dtype):
    def quantiles(shape):
        base = jt.Density(gamma, shape, 0.0, support=(0, None))
        return jt.Truncated(base, high=np.array([0, np.inf])).icdf(0.3)

    want = (stats.gamma.ppf(0.3, 2.5 + 1e-5) - stats.gamma.ppf(0.3, 2.5 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacrev(quantiles))(2.5), [0, want], rtol=1e-7)
