"""Quantiles of either tail, from log-probabilities of any size, and from an origin."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import jaxtrunc as jt
from tests.references import laws as exact
from tests.references.cases import Batch
from tests.references.table import CASES, COUNTS
from tests.support import both_precisions, each_family

RTOL = {"float32": 1e-5, "float64": 1e-11}


def far_point(batch, sign):
    """For the first case: an x whose log-tail is under -1000, that, and its log-density."""
    *parameters, low, high = batch.cases[0]["numbers"]
    law, x = getattr(exact, batch.family)(*map(mp.mpf, parameters)), batch.cases[0]["xs"][0]
    end = min(high, law.support[1]) if sign > 0 else max(low, law.support[0])
    if batch.discrete and not mp.isinf(end):
        return None
    top, log_mass = law.log_density(mp.mpf(x)), batch.want("log_mass")[0]
    for _ in range(120):
        x = x + sign * max(abs(x), 1) if mp.isinf(end) else float(end + (x - end) / 2)
        x = float(batch.dtype.type(x))
        if x == end or not 1e-30 < abs(x) < (1e9 if batch.discrete else 1e30):
            return None
        if (height := law.log_density(mp.mpf(x))) < top - 1100:
            break
    else:
        return None
    if batch.discrete:
        steps = (law.log_density(mp.mpf(x + k)) - height for k in range(1, 400))
        size = sum(map(mp.exp, steps))
    else:
        width = sign / abs(mp.diff(law.log_density, x, h=abs(x) * mp.mpf(1e-12)))
        edges = [x + k * width for k in (0, 1, 5, 20, 60) if sign * (end - (x + k * width)) > 0]
        edges += [] if len(edges) == 5 else [end]
        size = abs(mp.quad(lambda y: mp.exp(law.log_density(y) - height), edges))
    return x, float(height + mp.log(size) - log_mass), float(height - log_mass)


@each_family()
def test_a_log_tail_gives_its_point(family, dtype, strict):
    batch = Batch(family, dtype)
    law, other = batch.build(), {"log_cdf": "log_sf", "log_sf": "log_cdf"}
    for sign, name, method in ((-1, "log_cdf", law.icdf), (1, "log_sf", law.isf)):
        x, level, log_prob = batch.xs.copy(), batch.want(name), batch.want("log_prob")
        slack = batch.conditioning(name)
        used = batch.has_point & (level < batch.want(other[name])) & (level > -1e37)
        with mp.workdps(40):
            if (point := far_point(batch, sign)) is not None:
                (x[-1, 0], level[-1, 0], log_prob[-1, 0]), used[-1, 0] = point, True
                slack[-1, 0] = 0
        assert used.any()
        got = np.asarray(method(np.where(used, level, -1).astype(dtype), log=True), float)
        with np.errstate(all="ignore"):
            room = (RTOL[dtype.name] * (1 - level) + slack) * np.exp(level - log_prob)
            room = np.floor(2 * room) if family in COUNTS else room + 4 * batch.eps * np.abs(x)
            excess = np.where(used & (got != x), np.abs(got - x) / room, 0)
        worst, case = batch.worst(excess)
        assert worst <= 1, (name, case)


def gamma_two(rate):
    return jt.Gamma(2.0, rate)


def own_density(kind):
    return lambda rate: kind(lambda x, rate: jnp.log(x) - rate * x, rate, support=(0, None))


# Each is a gamma(2, rate) far out, times a factor.
FAR_GAMMAS = {
    "Newton": (gamma_two, 1),
    "LogConcave": (own_density(jt.LogConcave), 1),
    "Density": (own_density(jt.Density), 1),
    "mixture": (lambda r: jt.TruncatedMixture([gamma_two(r), jt.Exponential(9.0)], [1, 3]), 0.25),
    "censored": (lambda rate: jt.Censored(gamma_two(rate), low=0.5), 1),
}


@both_precisions
@pytest.mark.parametrize("name", FAR_GAMMAS)
def test_gradients_at_any_depth(name, dtype):
    make, factor = FAR_GAMMAS[name]
    x = np.array([8.0, 60.0, 1e3, 1e4] + [1e6, 1e12, 1e20] * (name in ("Newton", "mixture")))
    level = (np.log1p(x) - x + np.log(factor)).astype(dtype)

    def run(rate, level):
        got, pull = jax.vjp(lambda rate, level: make(rate).isf(level, log=True), rate, level)
        return got, *pull(jnp.ones_like(got))

    got, by_rate, by_level = jax.jit(run)(np.ones_like(level), level)
    np.testing.assert_allclose(got, x, rtol=RTOL[dtype.name])
    slack = 3e-3 if dtype == np.float32 else 1e-7
    np.testing.assert_allclose([by_rate, by_level], [-x, -(1 + x) / x], rtol=slack)


@both_precisions
def test_a_closed_form_goes_on_where_its_probability_underflows(dtype):
    level = -np.array([1e-20, 0.1, 2.0, 60.0, 70.0, 500.0, 600.0, 1e6, 1e30], dtype)
    z = special.ndtri_exp(level.astype(float))

    def run(scale, level):
        got, pull = jax.vjp(lambda *v: jt.Normal(0.0, v[0]).icdf(v[1], log=True), scale, level)
        return got, *pull(jnp.ones_like(got))

    hazard = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    got = jax.jit(run)(np.ones_like(level), level)
    np.testing.assert_allclose(got, [z, z, 1 / hazard], rtol=3 * RTOL[dtype.name])


def test_the_upper_tail_keeps_a_small_probability():
    p = np.array([1e-30, 1e-8, 0.3, 0.999], np.float32)
    np.testing.assert_allclose(jt.Normal().isf(p), stats.norm.isf(p.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(jt.Gamma(3.0).isf(p), stats.gamma.isf(p.astype(float), 3), 1e-5)


def test_ends_and_levels_beyond_them():
    law, nan, inf = jt.Truncated(jt.Normal(), 1.0, 2.0), np.nan, np.inf
    np.testing.assert_array_equal(law.isf([0, 1, -0.1, 1.1, nan]), [2, 1, nan, nan, nan])
    logs = [-inf, 0, 0.1, nan, -1e30]
    np.testing.assert_array_equal(law.icdf(logs, log=True), [1, 2, nan, nan, 1])
    np.testing.assert_array_equal(law.isf(logs, log=True, origin=1.0), [1, 0, nan, nan, 1])


def _halving(k):
    return -k * np.log(2).item()


@pytest.mark.parametrize(
    "make",
    [
        lambda: jt.Geometric(0.5),
        lambda: jt.Density(_halving, support=(0, None), discrete=True),
        lambda: jt.TruncatedMixture([jt.Geometric(0.5), jt.Geometric(0.5)]),
    ],
    ids=["family", "Density", "mixture"],
)
def test_counts_give_the_least_k_whose_sf_is_small_enough(make):
    law, k = make(), np.array([0, 1, 7, 90])
    sf = np.float32(0.5) ** (k + 1).astype(np.float32)
    np.testing.assert_array_equal(law.isf(np.stack([sf, 0.99 * sf])), [k, k + 1])
    levels = -np.log(2) * (np.array([3, 2000]) + 0.5)
    np.testing.assert_array_equal(law.isf(levels, log=True, origin=1), [2, 1999])


def test_an_sf_near_one_gives_its_own_count():
    k = np.arange(12, 30)
    sf = stats.poisson.sf(k, 35).astype(np.float32)
    np.testing.assert_array_equal(jt.Poisson(35.0).isf(sf), k)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jt.Truncated(jt.Exponential(2.0), 1e9),
        lambda: jt.Truncated(jt.Gamma(1.0, 2.0), 1e9),
        lambda: jt.TruncatedMixture([jt.Truncated(jt.Exponential(2.0), 1e9), jt.Uniform()], low=5),
        lambda: jt.Censored(jt.Truncated(jt.Exponential(2.0), 1e9), high=2e9),
    ],
    ids=["closed", "Newton", "mixture", "censored"],
)
def test_an_origin_keeps_what_rounding_would_lose(make):
    levels = np.array([-1e-6, -0.7, -1000], np.float32)
    np.testing.assert_allclose(make().isf(levels, log=True, origin=1e9), -levels / 2, rtol=1e-4)


def test_the_far_points_reach_most_families():
    with mp.workdps(20):
        batches = [Batch(name, np.float64) for name in CASES]
        assert sum(any(far_point(batch, sign) for sign in (-1, 1)) for batch in batches) >= 15
