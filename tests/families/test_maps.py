"""`Affine` and `Transformed` against SciPy, mpmath and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.references.cases import Batch
from tests.references.errors import TOLERANCE
from tests.references.table import CASES, CONTINUOUS
from tests.support import (
    EACH_METHOD,
    KEY,
    assert_follows,
    assert_lowers,
    both_precisions,
    each_family,
)

INF = np.inf


@each_family(CONTINUOUS, float64=EACH_METHOD)
def test_a_mirror_image_has_the_hard_cases_of_its_base(family, dtype, strict):
    """A scale of -4 rounds nothing, so mpmath's values for the base hold."""
    batch = Batch(family, dtype)
    *parameters, low, high = batch.inputs()
    law = jt.Truncated(jt.Affine(getattr(jt, family)(*parameters), 0.0, -4.0), -4 * high, -4 * low)

    @jax.jit
    def run(law, y, origin):
        logs = law.log_mass(), law.log_prob(y) + jnp.log(4.0), law.log_sf(y)
        return logs, law.mean(origin) / -4, law.sample(KEY, (20_000,), origin=origin) / -4

    logs, mean, draws = jax.device_get(
        run(law, *(-4 * batch.typed(x) for x in (batch.xs, batch.origin)))
    )
    for name, got in zip(("log_mass", "log_prob", "log_cdf", "mean"), (*logs, mean), strict=True):
        want = batch.want(name)
        size = np.abs(want) + (batch.spread if name == "mean" else 1)
        with np.errstate(all="ignore"):
            error = np.abs(got - want) - TOLERANCE[dtype.name] * size - batch.conditioning(name)
            right = (error <= 0) | (got == want.astype(dtype)) | np.isnan(want)
        assert right.all(), (name, np.argwhere(~right), got[~right], want[~right])
    for column, case in zip(draws.T, batch.cases, strict=True):
        for t, p in case["grid"][4:9]:
            # Six sigma, and the share of draws that round onto the point.
            assert (column < t).mean() - 0.022 < p < (column <= dtype.type(t)).mean() + 0.022, case[
                "numbers"
            ]


@both_precisions
def test_a_shift_and_scale_that_round(dtype):
    """1e6 scales out, x itself has no digits left for the law."""
    low = np.array(3e6 + 0.25, dtype)
    for base, rate in ((jt.Normal(), (3e6 + 0.15) / 9), (jt.Gamma(1.0), 1 / 3)):
        law = jt.Truncated(jt.Affine(base, 0.1, 3.0), low)
        got = jax.jit(lambda law: (law.log_prob(low), law.log_sf(low + 0.25)))(law)
        np.testing.assert_allclose(got, [np.log(rate), -rate / 4], 2e-6)
        assert_follows(law.sample(KEY, (100_000,), origin=low), stats.expon(0, 1 / rate).cdf)


def test_the_slope_in_a_shift_on_a_narrow_interval_around_the_peak(dtype):
    def ours(loc):
        return jt.Truncated(jt.Affine(jt.Gamma(2.0), loc), 2.99, 3.02).log_prob(3.0)

    density, mass = stats.gamma(2).pdf, np.diff(stats.gamma(2).cdf([1.99, 2.02]))[0]
    want = 0.5 + (density(2.02) - density(1.99)) / mass
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(1.0), want, 1e-8)


def test_a_tail_where_y_has_more_digits_than_x():
    uniform, beta = (jt.Affine(base, -1.0) for base in (jt.Uniform(), jt.Beta(2.0, 2.0)))
    np.testing.assert_allclose(
        [uniform.log_sf(-1e-9), beta.log_sf(-1e-9)], np.log([1e-9, 3e-18]), 1e-6
    )


@pytest.mark.parametrize("family", CONTINUOUS)
def test_draws_have_a_loop_only_if_those_of_the_base_have(family):
    base = getattr(jt, family)(*CASES[family][0][:-2])
    mapped = jt.Affine(jt.Affine(base, 1.0, -2.0), scale=3.0)
    assert mapped._supplies("_quantile_route") == base._supplies("_quantile_route")


# A base, a map with its inverse, and SciPy's law of the result.
MAPS = {
    "steep end": (jt.Exponential, jnp.sqrt, jnp.square, stats.weibull_min(2)),
    "root": (lambda: jt.Gamma(1.5, 0.5), jnp.sqrt, jnp.square, stats.chi(3)),
    "falling": (lambda: jt.Weibull(1.0, 3.0), jnp.reciprocal, jnp.reciprocal, stats.invweibull(3)),
    "closed end": (jt.Exponential, jnp.log, jnp.exp, stats.gumbel_l),
    "inverse cdf": (jt.Uniform, lambda u: -jnp.log(u), lambda y: jnp.exp(-y), stats.expon),
    "cut base": (lambda: jt.Truncated(jt.Normal(), 0.0), jnp.square, jnp.sqrt, stats.chi2(1)),
    "exp": (jt.Normal, jnp.exp, jnp.log, stats.lognorm(1)),
    "own": (lambda: jt.LogConcave(lambda x: -x * x / 2), jnp.exp, jnp.log, stats.lognorm(1)),
}


@both_precisions
@pytest.mark.parametrize("name", MAPS)
def test_every_member_of_a_map(name, dtype, strict):
    base, forward, inverse, exact = MAPS[name]
    law, tolerance = jt.Transformed(base(), forward, inverse), 2 * TOLERANCE[dtype.name]
    levels = np.array([0.01, 0.4, 0.999], dtype)
    y = exact.ppf(levels.astype(float)).astype(dtype)

    @jax.jit
    def run(law):
        whole, cut = jt.Truncated(law), jt.Truncated(law, high=y[1])
        nested = jt.Truncated(cut, high=y[0]).log_mass()
        at = law.log_prob(y), law.log_cdf(y), law.log_sf(y), law.icdf(levels), cut.log_prob(y[0])
        return (*at, nested, whole.mean(), whole.variance()), cut.sample(KEY, (100_000,))

    (values, draws), y = jax.device_get(run(law)), y.astype(float)
    at = exact.logpdf(y), exact.logcdf(y), exact.logsf(y), y
    cut = exact.logpdf(y[0]) - exact.logcdf(y[1]), exact.logcdf(y[0]) - exact.logcdf(y[1])
    for got, want in zip(values, (*at, *cut, exact.mean(), exact.var()), strict=True):
        np.testing.assert_allclose(got, want, rtol=tolerance, atol=tolerance / 10)
    assert_follows(draws, lambda x: exact.cdf(x) / exact.cdf(y[1]))


@both_precisions
def test_the_ends_entropy_and_mode_of_a_map(dtype):
    half = jt.Transformed(jt.Gamma([0.25, 0.5, 1.5], 0.5), jnp.sqrt, jnp.square)
    np.testing.assert_allclose(half.log_prob(0.0), [INF, stats.chi(1).logpdf(0), -INF], 1e-5)
    chi = jt.Truncated(jt.Transformed(jt.Gamma(1.5, 0.5), jnp.sqrt, jnp.square))
    np.testing.assert_allclose([chi.entropy(), chi.mode()], [stats.chi(3).entropy(), 2**0.5], 1e-4)
    assert jt.Transformed(jt.Exponential(0.5), jnp.exp, jnp.log).mean() == INF


@both_precisions
@pytest.mark.parametrize("member", ["log_prob", "mean", "icdf"])
def test_gradients_reach_what_a_map_closes_over(member, dtype):
    """A power of an exponential is a Weibull variable."""

    def mapped(v):
        law = jt.Transformed(
            jt.Exponential(v[2]), lambda x: v[0] * x ** (1 / v[1]), lambda y: (y / v[0]) ** v[1]
        )
        return getattr(jt.Truncated(law, low=v[3]), member)(*[0.75] * (member != "mean"))

    def exact(v):
        law = stats.weibull_min(v[1], scale=v[0] * v[2] ** (-1 / v[1]))
        if member == "mean":
            return law.expect(lb=v[3], conditional=True, epsrel=1e-13)
        return law.isf(law.sf(v[3]) / 4) if member == "icdf" else law.logpdf(0.75) - law.logsf(v[3])

    v = np.array([1.5, 2.5, 0.75, 0.5])
    want = [(exact(v + h) - exact(v - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    got = jax.jit(jax.grad(mapped))(v.astype(dtype))
    np.testing.assert_allclose(got, want, rtol=max(20 * TOLERANCE[dtype.name], 1e-6))


@pytest.mark.parametrize(
    ("forward", "inverse", "complaint"),
    [
        (jnp.square, jnp.sqrt, "monotone"),
        (jnp.exp, jnp.log1p, "undo"),
        (lambda x: x**3 - 3 * x, jnp.cbrt, "monotone"),
        (jnp.log, jnp.exp, "monotone"),
    ],
)
def test_a_faulty_pair_is_refused(forward, inverse, complaint):
    with pytest.raises(ValueError, match=complaint):
        jt.Transformed(jt.Normal(), forward, inverse)
    traced = jax.jit(lambda loc: jt.Transformed(jt.Normal(loc), forward, inverse).log_prob(1.0))
    assert np.isnan(traced(0.0))


def test_bad_input():
    with pytest.raises(ValueError, match="scale must be finite and not 0"):
        jt.Affine(jt.Gumbel(), scale=0.0)
    with pytest.raises(TypeError, match="continuous"):
        jt.Affine(jt.Poisson(1.0))
    with pytest.raises(TypeError, match="jaxtrunc family"):
        jt.Affine(stats.norm())
    with pytest.raises(ValueError, match="outside the support"):
        jt.Truncated(jt.Affine(jt.Gamma(2.0), 1.0, -1.0), low=2.0)
    got = jax.jit(lambda scale: jt.Affine(jt.Normal(), 1.0, scale).log_prob(2.0))(
        np.array([0.0, -2.0])
    )
    np.testing.assert_allclose(got, [np.nan, stats.norm.logpdf(2, 1, 2)], 1e-6)


def stretched(x):
    return jnp.sinh(x)


def unstretched(y):
    return jnp.arcsinh(y)


def test_a_stack_and_a_pickle():
    locs = np.array([0.0, 1.0, 2.0], np.float32)
    want = stats.lognorm.logsf(3, 1, scale=np.exp(locs))

    def makers(loc):
        yield jt.Transformed(jt.Normal(), lambda x: jnp.exp(x + loc), lambda y: jnp.log(y) - loc)
        own = jt.LogConcave(
            lambda x: -((jnp.log(x) - loc) ** 2) / 2 - jnp.log(x),
            support=(0, None),
            coordinate="log",
        )
        yield jt.Affine(own)

    for law in jax.vmap(lambda loc: list(makers(loc)))(locs):
        np.testing.assert_allclose(law.log_sf(3.0), want, 1e-5)
    law = jt.Affine(jt.Transformed(jt.Normal(locs), stretched, unstretched), scale=2.0)
    got = pickle.loads(pickle.dumps(law)).log_cdf(1.0)
    np.testing.assert_allclose(got, stats.norm.logcdf(np.arcsinh(0.5), locs), 1e-5)


def test_lowers_for_accelerators():
    def run(a):
        laws = jt.Affine(jt.Gamma(a), a, -a), jt.Transformed(jt.Normal(a, a), jnp.exp, jnp.log)
        return [(law.sample(KEY), jt.Truncated(law, high=a).log_prob(a / 2)) for law in laws]

    assert_lowers(run, np.float32, np.ones(3, np.float32))
