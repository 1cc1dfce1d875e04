"""Derivatives against mpmath, and pathwise gradients against those of exact expectations."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.references.cases import Batch
from tests.references.errors import (
    LOGS,
    TOLERANCE,
    VALUES,
    derivative_error,
    derivative_errors,
    evaluate,
    natural_step,
    value_error,
)
from tests.references.table import CASES, CONTINUOUS
from tests.support import EACH_METHOD, KEY, Z_LIMIT, both_precisions, each_family

FIRST = {"float32": 3e-3, "float64": 1e-8}
SECOND = {"float32": 3e-2, "float64": 1e-6}


def assert_small(batch, errors, tolerance):
    for name, error in errors.items():
        worst, case = batch.worst(error)
        assert worst < tolerance, f"{name} of {case}"


@each_family(float64=[])
def test_density_tails_and_gradient(family, dtype, strict):
    """In one small program, so that the quick suite has every family."""
    batch = Batch(family, dtype)
    xs, tails = batch.typed(batch.xs), ("log_cdf", "log_sf")

    def likelihood(inputs):
        log_prob, fixed = batch.build(inputs).log_prob(xs), jax.lax.stop_gradient(inputs)
        return log_prob.sum(), {"log_prob": log_prob} | evaluate(batch.build(fixed), 0, xs, tails)

    inputs = [np.broadcast_to(x, xs.shape) for x in batch.inputs()]
    slopes, got = jax.device_get(
        jax.jit(jax.grad(likelihood, has_aux=True, allow_int=True))(inputs)
    )
    assert_small(batch, {x: value_error(batch, x, got[x]) for x in got}, TOLERANCE[dtype.name])
    errors = {
        f"log_prob in input {i}": derivative_error(batch, "log_prob", "first", i, slopes[i])
        for i in np.flatnonzero(batch.is_real)
    }
    assert_small(batch, errors, FIRST[dtype.name])


@each_family()
def test_first_derivatives(family, dtype, strict):
    batch = Batch(family, dtype)
    assert_small(batch, derivative_errors(batch, VALUES, "first"), FIRST[dtype.name])


@each_family()
def test_second_derivatives(family, dtype, strict):
    batch = Batch(family, dtype)
    assert_small(batch, derivative_errors(batch, LOGS, "second"), SECOND[dtype.name])


@each_family(CONTINUOUS)
def test_mean_pathwise_gradient(family, dtype, strict):
    """Of x and of arctan x, within the false-alarm limit plus rare draws near a bound."""
    batch, count = Batch(family, dtype), 10_000
    inputs = [jnp.broadcast_to(x, (count, len(x))) for x in batch.inputs()]

    @jax.jit
    def slopes(inputs):
        draws, pull = jax.vjp(
            lambda inputs: batch.build(inputs).sample(KEY, origin=batch.typed(batch.origin)), inputs
        )
        return draws, pull(jnp.ones_like(draws))[0]

    draws, got = jax.tree.map(lambda x: np.asarray(x, float), slopes(inputs))
    compared = np.zeros(len(got), int)
    with np.errstate(all="ignore"):
        outer = {"mean": 1, "arctan": 1 / (batch.spread + draws**2 / batch.spread)}
        # Where the spread of x comes from rare draws, a sample mean says nothing.
        tame = np.sqrt(batch.want("variance")) < 2 * batch.spread
        for i, slope in enumerate(got):
            assert (slope[:, np.isinf(batch.numbers[i])] == 0).all()
            # A true slope far below the natural one is a difference of terms of that size.
            rounding = 100 * batch.eps * batch.spread / natural_step(batch, i)
            held = ~(np.abs(batch.want("mean", "first", i)) > np.finfo(dtype).max)
            for name, factor in outer.items():
                want, values = batch.want(name, "first", i), slope * factor
                usual = np.abs(values).mean(0) + (
                    np.mean(np.abs(factor * np.ones_like(draws)), 0) if i >= len(got) - 2 else 0
                )
                allowed = (
                    Z_LIMIT * values.std(0) / count**0.5
                    + (20 / count + FIRST[dtype.name]) * usual
                    + rounding * np.mean(factor * np.ones_like(draws), 0)
                )
                checked = (
                    np.isfinite(want)
                    & held
                    & (
                        tame
                        | (name == "arctan")
                        & (batch.spread > 1e-20)
                        & (np.abs(draws).max(0) < 1e30)
                    )
                )
                assert (np.abs(values.mean(0) - want) <= allowed)[checked].all(), (name, i)
                compared[i] += checked.sum()
    # An input has a slope to compare unless it is a bound that no case has.
    assert (compared > 0)[np.isfinite(batch.numbers).any(1)].all()


@pytest.mark.parametrize("method", ["tangent", "devroye", "inverse"])
def test_each_draw_has_the_implicit_derivative(method, dtype):
    """For an exponential on [a, b], F(x) = expm1(-r (x - a)) / expm1(-r (b - a)) stays fixed."""
    point = jnp.array([2.0, 1.0, 1.7, 0.5])

    def draws(point):
        return jt.Truncated(jt.Exponential(point[0]), point[1], point[2]).sample(
            KEY, (40,), method=method, origin=point[3]
        )

    def cdf(x, point):
        return jnp.expm1(-point[0] * (x + point[3] - point[1])) / jnp.expm1(
            -point[0] * (point[2] - point[1])
        )

    x, got = jax.jit(lambda point: (draws(point), jax.jacfwd(draws)(point)))(point)
    density, shift = jax.jit(jax.vmap(jax.grad(cdf, (0, 1)), (0, None)))(x, point)
    np.testing.assert_allclose(got, -shift / density[:, None], atol=1e-12)


@each_family(CONTINUOUS, float64=EACH_METHOD)
def test_draws_have_finite_forward_derivatives_without_bounds(family, dtype):
    def draws(parameters):
        return jt.Truncated(getattr(jt, family)(*parameters), -np.inf, np.inf).sample(KEY, (100,))

    parameters = 2.5 + jnp.arange(len(CASES[family][0]) - 2)
    assert jnp.isfinite(jax.jit(jax.jacfwd(draws))(parameters)).all()


def test_icdf_derivatives(dtype):
    levels = np.array([1e-30, 1e-4, 0.3, 0.9, 1 - 1e-9])

    def quantile(p, loc, low):
        return jt.Truncated(jt.Normal(loc, 1.0), low, np.inf).icdf(p).sum()

    in_p, in_loc, in_low = jax.jit(jax.grad(quantile, (0, 1, 2)))(
        levels, np.zeros(5), np.full(5, 0.5)
    )
    x = stats.norm.isf((1 - levels) * stats.norm.sf(0.5))
    want = (1 - levels) * stats.norm.pdf(0.5) / stats.norm.pdf(x)
    np.testing.assert_allclose(in_p, stats.norm.sf(0.5) / stats.norm.pdf(x), rtol=1e-10)
    np.testing.assert_allclose(in_low, want, rtol=1e-10)
    np.testing.assert_allclose(in_loc, 1 - want, atol=1e-10)


def test_a_searched_quantile_moves_with_p_by_one_over_the_density(dtype):
    levels, exact = np.array([0.01, 0.3, 0.6, 0.99]), stats.gamma(3)
    slopes = jax.jit(jax.grad(lambda p: jt.Gamma(3.0).icdf(p).sum()))(levels)
    np.testing.assert_allclose(slopes, 1 / exact.pdf(exact.ppf(levels)), rtol=1e-10)


def test_an_invalid_element_spoils_no_other_gradient(dtype):
    def total(scale):
        dist = jt.Truncated(jt.Normal(0.0, scale), low=0.0)
        return jnp.nansum(dist.log_prob(1.0)) + jnp.nansum(dist.sample(KEY))

    slope = jax.jit(jax.grad(total))
    bad, good = slope(jnp.array([2.0, -1.0, jnp.nan])), slope(jnp.array([2.0, 1.0, 1.0]))
    assert bad[0] == good[0] and np.isfinite(bad[0])


def test_score_function_estimator_for_counts(dtype):
    def law(rate):
        return jt.Truncated(jt.Poisson(rate), low=5)

    @jax.jit
    def run(rate):
        draws = law(rate).sample(KEY, (100_000,))
        score = jax.jacfwd(lambda rate: law(rate).log_prob(draws))(rate)
        return (draws - 5) * score, jax.jacfwd(lambda rate: law(rate).mean())(rate)

    terms, exact = run(3.0)
    assert abs(terms.mean() - exact) < Z_LIMIT * terms.std() / len(terms) ** 0.5
    # In an exponential family, the mean's derivative in log(rate) is the variance.
    k = np.arange(5, 80)
    np.testing.assert_allclose(
        exact, np.cov(k, aweights=stats.poisson.pmf(k, 3), ddof=0) / 3, rtol=1e-12
    )


@pytest.mark.cpu_layout
def test_memory_is_proportional_to_the_batch():
    shape = jax.ShapeDtypeStruct((10**6,), np.float32)

    def total(a, low):
        dist = jt.Truncated(jt.Gamma(a), low)
        return (dist.log_prob(low + 1) + dist.sample(KEY)).sum()

    usage = jax.jit(jax.grad(total, (0, 1))).lower(shape, shape).compile().memory_analysis()
    assert usage.temp_size_in_bytes < 90 * 4 * 10**6  # two sides by 49 nodes would exceed it alone


def _bumpy(k, rate):
    return jnp.cos(k) - rate * k


# One law for each method of moments, with the log of its pmf up to a constant.
SUMMED = {
    "Zipf": (jt.Zipf, lambda k, power: -power * mp.log(k)),
    "Poisson": (jt.Poisson, lambda k, rate: k * mp.log(rate) - mp.loggamma(k + 1)),
    "LogConcave": (
        lambda rate: jt.LogConcave(lambda k, rate: -rate * k**2 / 50, rate, discrete=True),
        lambda k, rate: -rate * k**2 / 50,
    ),
    "Density": (
        lambda rate: jt.Density(_bumpy, rate, support=(0, None), discrete=True),
        lambda k, rate: mp.cos(k) - rate * k,
    ),
}


@pytest.mark.parametrize("name", SUMMED)
def test_the_second_derivative_of_a_variance_counts_the_motion_of_the_mean(name, dtype):
    make, log_weight = SUMMED[name]

    def exact(parameter):
        pairs = [(k, mp.exp(log_weight(mp.mpf(k), parameter))) for k in range(2, 41)]
        mass, first, second = (mp.fsum(w * k**order for k, w in pairs) for order in range(3))
        return second / mass - (first / mass) ** 2

    got = jax.jit(jax.jacfwd(jax.jacfwd(lambda x: jt.Truncated(make(x), 2, 40).variance())))(1.75)
    np.testing.assert_allclose(got, float(mp.diff(exact, 1.75, 2)), rtol=1e-9)


@both_precisions
def test_the_mean_of_a_beta_that_is_piled_against_its_ends(dtype):
    """Its tails are so long in the logit that some node lies just short of an overflow."""
    shape, high = np.geomspace(1e-3, 0.1, 200).astype(dtype), np.full(200, 0.25, dtype)
    got = jax.grad(lambda high: jt.Truncated(jt.Beta(shape, shape), high=high).mean().sum())(high)
    law = stats.beta(*[shape.astype(float)] * 2)
    mean = stats.beta.cdf(0.25, law.args[0] + 1, law.args[1]) / 2 / law.cdf(0.25)
    want = law.pdf(0.25) / law.cdf(0.25) * (0.25 - mean)
    np.testing.assert_allclose(got, want, rtol={"float32": 2e-4, "float64": 1e-9}[dtype.name])


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_derivatives_where_the_squared_spread_underflows(dtype):
    """So far out the excess is exponential, with the log-density log(rate) at the bound."""

    def at_bound(rate, low):
        return jt.Truncated(jt.Gamma(3.0, rate), low).log_prob(low)

    both = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(at_bound)), (None, 0)))
    first, second = both(np.float32(2), np.float32([1e12, 1e13, 1e18, 1e35]))
    np.testing.assert_allclose(first, 1 / 2, rtol=1e-4)
    np.testing.assert_allclose(second[:3], -1 / 4, rtol=1e-4)


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_moments_where_the_squared_slope_overflows(dtype):
    """Both tails are exponential there. The Gumbel's has the rate exp(loc - high)."""

    def entropy(loc, high):
        return jt.Truncated(jt.Gumbel(loc), high=high).entropy()

    slopes = jax.jit(jax.vmap(jax.grad(entropy, (0, 1)), (None, 0)))
    got = slopes(np.float32(0), np.float32([-28, -30, -50, -80]))
    np.testing.assert_allclose(got, np.outer([-1, 1], np.ones(4)), rtol=1e-3)
    # Narrower than the floats, it has no entropy to give.
    got = jax.jit(entropy)(np.float32(0), np.float32([-80, -86, -88, -95]))
    np.testing.assert_allclose(got, [1 - 80, *[np.nan] * 3], rtol=1e-4)

    low = np.float32([1e19, 1e22, 1e30])
    law = jt.Truncated(jt.InverseGaussian(1.0, 0.1), low)
    np.testing.assert_allclose([law.mean(origin=low), law.stddev()], 2 / 0.1, rtol=1e-4)


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
@pytest.mark.parametrize("member", ["mean", "log_mass"])
def test_second_derivatives_in_a_location_that_is_all_but_zero(member, dtype):
    def ours(loc):
        if member == "mean":
            return jt.Truncated(jt.Normal(loc), low=0.0).mean()
        return jt.Truncated(jt.SkewNormal(loc, 1.0, 2.0), high=0.0).log_mass()

    def exact(loc):
        if member == "mean":
            return loc + mp.npdf(loc) / mp.ncdf(loc)
        return mp.log(mp.quad(lambda z: mp.npdf(z) * mp.ncdf(2 * z), [-12, -2, -loc]))

    got = jax.jit(jax.vmap(jax.hessian(ours)))(np.float32([0, 1e-11, -1e-14, 1e-20, -1e-30]))
    with mp.workdps(25):
        np.testing.assert_allclose(got, float(mp.diff(exact, 0, 2, h=1e-6)), rtol=1e-4)
