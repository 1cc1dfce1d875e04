"""Censored likelihoods and laws against mpmath, SciPy and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtrunc as jt
from tests.references import generate, laws
from tests.references.cases import Batch
from tests.references.errors import natural_step
from tests.support import (
    EACH_METHOD,
    FALSE_ALARM,
    KEY,
    assert_follows,
    assert_lowers,
    chi_square,
    each_family,
)

INF = np.inf
TOLERANCE = {"float32": 5e-5, "float64": 1e-11}
SLOPE_TOLERANCE = {"float32": 3e-3, "float64": 1e-8}


def assert_matches(batch, got, slopes, kinds):
    """Each kind of row is a sum of reference values, and a mask of where it applies."""
    for row, (names, used) in enumerate(kinds):
        want, slack = (sum(map(of, names)) for of in (batch.want, batch.conditioning))
        size = np.maximum(sum(np.abs(batch.want(name)) for name in names), 1)
        used = used & batch.has_point & (np.abs(want) < np.finfo(batch.dtype).max)
        error = np.maximum(np.abs(got[row] - want) - slack, 0) / size
        worst, case = batch.worst(np.where(used, error, 0))
        assert used.any() and worst < TOLERANCE[batch.dtype.name], f"{names} of {case}"
        for i, slope in slopes.items():
            parts = [batch.want(name, "first", i) for name in names]
            scale = sum(map(np.abs, parts)) + (1 + 1e4 * batch.eps * size) / natural_step(batch, i)
            known = used & (scale < np.finfo(batch.dtype).max * batch.eps)
            worst, case = batch.worst(np.where(known, np.abs(slope[row] - sum(parts)) / scale, 0))
            assert worst < SLOPE_TOLERANCE[batch.dtype.name], f"{names} in input {i} of {case}"


def with_slopes(batch, rows, likelihood):
    """The likelihood of that many kinds of row at each point, and its slopes in the parameters."""
    *parameters, _, _ = (jnp.broadcast_to(x, (rows, *batch.xs.shape)) for x in batch.inputs())

    def total(free):
        value = likelihood(
            getattr(jt, batch.family)(*(free.get(i, x) for i, x in enumerate(parameters)))
        )
        return value.sum(), value

    free = {i: x for i, x in enumerate(parameters) if batch.is_real[i]}
    slopes, got = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(free))
    return got, slopes


def points(batch):
    """The cases' bounds, their points, and where the tail beyond each point starts."""
    low, high = (jnp.broadcast_to(x, batch.xs.shape) for x in batch.inputs()[-2:])
    # Cases with fewer points are padded, with any value that keeps their rows in order.
    xs = batch.typed(batch.xs.clip(batch.numbers[-2], batch.numbers[-1] - batch.discrete))
    return low, high, xs, xs + int(batch.discrete)


@each_family()
@np.errstate(all="ignore")
def test_a_column_of_every_kind_of_row(family, dtype, strict):
    batch = Batch(family, dtype)
    low, high, xs, after = points(batch)
    rows = jnp.stack([xs, low, after, low]), jnp.stack([xs, xs, high, high])
    kinds = [(("log_mass", *more), True) for more in (["log_prob"], ["log_cdf"], ["log_sf"], [])]
    assert_matches(batch, *with_slopes(batch, 4, lambda base: base.log_prob_between(*rows)), kinds)


@each_family(float64=EACH_METHOD)
@np.errstate(all="ignore")
def test_late_entry(family, dtype, strict):
    batch = Batch(family, dtype)
    low, high, xs, after = points(batch)
    top = batch.typed(np.full(xs.shape, INF))
    rows = jnp.stack([xs, -top, after]), jnp.stack([xs, xs, top])

    def likelihood(base):
        return jt.Truncated(base, low, high).log_prob_between(*rows)

    kinds = [((name,), True) for name in ("log_prob", "log_cdf", "log_sf")]
    assert_matches(batch, *with_slopes(batch, 3, likelihood), kinds)


@each_family(float64=EACH_METHOD)
@np.errstate(all="ignore")
def test_the_masses_at_the_limits(family, dtype, strict):
    batch = Batch(family, dtype)
    low, high, xs, after = points(batch)
    whole, top = jt.Truncated(batch.build().base), batch.typed(np.full(xs.shape, INF))
    limits, seen = (jnp.stack([-top, xs, -top]), jnp.stack([top, top, after])), [xs, xs, after]
    kinds = [
        (("log_mass", "log_prob"), True),
        (("log_mass", "log_cdf"), np.asarray(low <= whole.low[None])),
        (("log_mass", "log_sf"), np.asarray(high >= whole.high[None])),
    ]

    def likelihood(base):
        return jt.Censored(base, *limits).log_prob(jnp.stack(seen))

    assert_matches(batch, *with_slopes(batch, 3, likelihood), kinds)


def exact_moments(family, parameters, low, high):
    """The mean and variance of a censored law, from mpmath's quadrature."""
    with mp.workdps(50):
        law, low, high = getattr(laws, family)(*map(mp.mpf, parameters)), mp.mpf(low), mp.mpf(high)
        (start, end), step = law.support, int(law.chart is None)
        parts = (start, low - step), (max(low, start), min(high, end)), (high + step, end)
        atoms = [
            (min(max(x, low), high), mass)
            for part, order in zip(parts, (0, 2, 0), strict=True)
            if part[0] < INF
            for x, mass, _ in generate.atoms(law, *part, order)
        ]
        # From the heaviest atom, so that the rule's error in the total mass does not count.
        centre = max(atoms, key=lambda atom: atom[1])[0]
        mean = centre + sum((x - centre) * mass for x, mass in atoms)
        return float(mean), float(sum((x - mean) ** 2 * mass for x, mass in atoms))


@pytest.mark.parametrize(
    ("family", "dtype", "cases"),
    [
        ("Normal", "float32", [(1, 2, 0, 3), (-9, 1, 0, INF), (1e4, 1, 1e4, 1e4 + 2**-9)]),
        ("Normal", "float64", [(-30, 1, 0, INF), (9, 1, -1, 0)]),
        ("Poisson", "float32", [(3, 1, 5), (0.5, 20, INF), (40, 0, 3)]),
        ("Gamma", "float64", [(0.5, 1, 0, 2), (3, 1, 300, 301)]),
        ("Cauchy", "float32", [(0, 1, -1e4, 3), (1, 2, 0, 1)]),
        ("Beta", "float64", [(2, 3, -1, 0.5), (0.5, 4, 0.25, 2)]),
    ],
    indirect=["dtype"],
)
def test_moments(family, dtype, cases, strict):
    *parameters, low, high = np.array(cases, dtype).T
    law = jt.Censored(getattr(jt, family)(*parameters), low, high)
    mean, variance = jax.jit(lambda law: (law.mean(), law.variance()))(law)
    want = np.array([exact_moments(family, case[:-2], *case[-2:]) for case in cases]).T
    np.testing.assert_allclose(mean, want[0], rtol=TOLERANCE[dtype.name])
    np.testing.assert_allclose(variance, want[1], rtol=TOLERANCE[dtype.name])


def test_moments_that_are_points_or_do_not_exist(dtype):
    law = jt.Censored(jt.Cauchy(), [0, -INF, -INF, 2], [INF, 0, INF, 2])
    np.testing.assert_array_equal(law.mean(), [INF, -INF, np.nan, 2])
    np.testing.assert_array_equal(law.variance(), [INF, INF, np.nan, 0])
    beside = jt.Censored(jt.Exponential(), -3.0, -2.0)
    assert (beside.mean(), beside.variance(), beside.log_prob(-2.0)) == (-2, 0, 0)


def test_slopes_of_the_mean(dtype):
    """In the location it is the chance of lying between the limits, and in a limit its mass."""
    slopes = jax.grad(lambda loc, *ends: jt.Censored(jt.Normal(loc), *ends).mean(), (0, 1, 2))
    for low, high in (0.0, 2.0), (20.0, INF), (-INF, INF):
        below, beyond = stats.norm.cdf(low - 0.5), stats.norm.sf(high - 0.5)
        want = stats.norm.sf(low - 0.5) - beyond, below, beyond
        np.testing.assert_allclose(slopes(0.5, low, high), want, rtol=1e-9)


def test_a_censored_normal_and_its_latent_values(dtype):
    law, base = jt.Censored(jt.Normal(1.0, 2.0), 0.0, 3.0), stats.norm(1, 2)
    xs, levels = np.array([-1, 0, 1, 3, 4.0]), np.array([0, 0.2, 0.6, 0.9, 1])

    @jax.jit
    def run(law):
        y = law.sample(KEY, 100_000)
        hidden = law.latent(y).sample(jax.random.fold_in(KEY, 1))
        return y, hidden, law.prob(xs), law.cdf(xs), law.sf(xs), law.icdf(levels)

    y, hidden, *got = jax.device_get(run(law))
    cdf = np.array([0, base.cdf(0), 0.5, 1, 1])
    want = [0, base.cdf(0), base.pdf(1), base.sf(3), 0], cdf, 1 - cdf, base.ppf(levels).clip(0, 3)
    np.testing.assert_allclose(got, want, rtol=1e-13)
    edges = np.linspace(0, 3 - 1e-12, 20)
    assert chi_square(y, edges, base.cdf(edges)) > FALSE_ALARM
    np.testing.assert_array_equal(hidden.clip(0, 3), y)
    assert_follows(hidden, base.cdf)


def test_counts_at_the_limits(dtype):
    law, base = jt.Censored(jt.Poisson(3.0), 0.5, 5), stats.poisson(3)
    counts = np.arange(7)
    pmf = np.array([0, base.cdf(1), *base.pmf([2, 3, 4]), base.sf(4), 0])
    np.testing.assert_allclose(law.prob(counts), pmf, rtol=1e-13)
    np.testing.assert_allclose(law.cdf(counts), pmf.cumsum(), rtol=1e-13)
    assert law.icdf([0, 0.1, 0.5, 0.9, 1]).tolist() == [1, 1, 3, 5, 5]
    assert law.log_prob(2.5) == -INF and law.dtype == np.int64
    y = law.sample(KEY, 100_000)
    assert chi_square(y, counts, pmf.cumsum()) > FALSE_ALARM
    hidden, edges = law.latent(y).sample(jax.random.fold_in(KEY, 1)), np.arange(15)
    np.testing.assert_array_equal(hidden.clip(1, 5), y)
    assert chi_square(hidden, edges, base.cdf(edges)) > FALSE_ALARM


def test_bounds_of_counts_follow_the_rules_of_truncation(dtype):
    base, pmf = jt.Geometric(0.25), stats.geom(0.25, -1).pmf(np.arange(9))
    got = base.log_prob_between([2, 1.5, 1.2, -5, -INF, 2.5], [2, 3.5, 1.8, -1, 0, 2.5])
    np.testing.assert_allclose(np.exp(got), [pmf[2], pmf[2:4].sum(), 0, 0, pmf[0], 0], rtol=1e-14)
    got = base.log_prob_between(above=[2, 2, 2], below=[3, 4, 6])
    np.testing.assert_allclose(np.exp(got), [0, pmf[3], pmf[3:6].sum()], rtol=1e-14)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda rate: jt.Exponential(rate), id="closed tails"),
        pytest.param(lambda rate: jt.Gamma(1.0, rate), id="quadrature"),
        pytest.param(lambda rate: jt.Truncated(jt.Exponential(rate), 0.0), id="cut"),
        pytest.param(
            lambda rate: jt.LogConcave(lambda x: 7 - rate * x, support=(0, INF)), id="own density"
        ),
    ],
)
def test_no_row_poisons_the_gradient_of_another(make, dtype):
    low = np.array([2, 0, 900, -INF, -INF, 1, -3, INF, -2])
    high = np.array([2, 0, INF, 1, INF, 3, -1, INF, -2])

    def exact(rate):
        exact_rows = [jnp.log(rate) - 2 * rate, jnp.log(rate)]
        between = jnp.log(jnp.exp(-rate) - jnp.exp(-3 * rate))
        return jnp.array([*exact_rows, -900 * rate, jnp.log1p(-jnp.exp(-rate)), 0, between])

    def total(rate, low, high):
        value = make(rate).log_prob_between(low, high)
        return value[:6].sum(), value

    (in_rate, *in_bounds), value = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(1.5, low, high)
    np.testing.assert_allclose(value, [*exact(1.5), -INF, -INF, -INF], rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(in_rate, jax.jacobian(exact)(1.5).sum(), rtol=1e-10)
    assert np.isfinite(in_bounds).all()
    np.testing.assert_allclose(sum(in_bounds)[np.array([0, 2, 4, 5])], [-1.5, -1.5, 0, -1.5])


def test_a_users_density_censored(dtype):
    def weight(low, high):
        return integrate.quad(lambda x: np.exp(-(x**4) - x), low, high, epsabs=0, epsrel=1e-13)[0]

    law = jt.Censored(jt.LogConcave(lambda x, tilt: -(x**4) - tilt * x, 1.0), -0.5, 4.0)
    want = np.log([weight(-6, -0.5), np.exp(-2), weight(4, 5)]) - np.log(weight(-6, 6))
    np.testing.assert_allclose(law.log_prob([-0.5, 1.0, 4.0]), want, rtol=1e-10)
    counts = jt.LogConcave(lambda k: -k * k / 8, discrete=True)
    pmf = np.exp(-(np.arange(-60, 61) ** 2) / 8)
    want = np.log([pmf[:60].sum(), pmf[61], pmf[100:].sum()]) - np.log(pmf.sum())
    np.testing.assert_allclose(jt.Censored(counts, -1, 40).log_prob([-1, 1, 40]), want, rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jt.Normal().log_prob_between([0, 2.0], 1.0), ValueError, "low=2.*high=1.*empty"),
        (lambda: jt.Normal().log_prob_between(above=1.0, high=1.0), ValueError, "empty"),
        (lambda: jt.Normal().log_prob_between(np.nan), ValueError, "low must"),
        (lambda: jt.Normal().log_prob_between(0.0, above=1.0), ValueError, "low.*above"),
        (lambda: jt.Normal([0, 1]).log_prob_between([0, 1, 2]), ValueError, "broadcast"),
        (lambda: jt.Poisson(1.0).log_prob_between(1.8, 1.2), ValueError, "empty"),
        (lambda: jt.Censored(jt.Normal(), 2.0, 1.0), ValueError, "low=2.*high=1"),
        (lambda: jt.Censored(jt.Normal(), INF), ValueError, "low=inf"),
        (lambda: jt.Censored(jt.Normal(), high=np.nan), ValueError, "high must"),
        (lambda: jt.Censored(jt.Normal(), 0.0).latent([1.0, -1.0]), ValueError, "y must.*-1"),
        (lambda: jt.Censored(jt.Poisson(1.0), 0).latent(1.5), ValueError, "y must"),
        (lambda: jt.Censored(jt.Censored(jt.Normal())), TypeError, "censor last"),
    ],
)
def test_concrete_invalid_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_traced_invalid_input_spoils_its_own_row():
    @jax.jit
    def run(rate, low, high, y):
        base = jt.Exponential(rate)
        law = jt.Censored(base, low, high)
        results = law.log_prob(y), law.cdf(y), law.icdf(0.5), law.sample(KEY)
        return *results, law.latent(y).mean(), base.log_prob_between(low, high)

    rows = np.array([(1, 1, 2, 1), (-1, 1, 2, 1), (1, 3, 2, 2), (1, np.nan, 2, 2), (1, 1, 2, 2)])
    for result in run(*rows.T):
        assert np.isnan(result).tolist() == [False, True, True, True, False]


def test_a_censored_law_is_a_value():
    rates, limits = jnp.array([1.0, 2.0, 3.0]), jnp.array([0.5, 4.0])

    def make(rate):
        return jt.Censored(jt.Exponential(rate), high=limits)

    for law in jax.vmap(make)(rates), pickle.loads(pickle.dumps(jax.lax.map(make, rates))):
        assert law.batch_shape == law.high.shape == (3, 2)
        np.testing.assert_allclose(law.log_prob(limits), -np.outer(rates, limits), rtol=1e-6)
    draws = make(1.0).sample(KEY, 100)
    assert draws.shape == (100, 2) and (draws.min(1) < draws.clip(max=0.5).max(1)).any()


@each_family(EACH_METHOD)
def test_lowers_for_accelerators(family, dtype):
    batch = Batch(family, dtype)

    def likelihood(inputs):
        *parameters, low, high = inputs
        base = getattr(jt, family)(*parameters)
        law = jt.Censored(base, low, high)
        return (law.log_prob(law.sample(KEY)) + base.log_prob_between(low, high)).sum()

    slope = jax.grad(likelihood, allow_int=True)
    assert_lowers(lambda x: slope(x)[batch.is_real.index(True)], dtype, batch.inputs())


@pytest.mark.parametrize("kind", ["Density", "Cauchy"])
def test_nothing_between_the_limits_leaves_no_trace_of_a_heavy_tail(kind, dtype):
    """The first element's limits are equal. The second clips a Cauchy law to [-1, 1]."""

    def moments(loc):
        base = jt.Cauchy(loc, 1.0)
        if kind == "Density":
            base = jt.Density(lambda x, loc: -jnp.log1p((x - loc) ** 2), loc)
        law = jt.Censored(base, np.array([3.0, -1.0]), np.array([3.0, 1.0]))
        return jnp.stack([law.mean(), law.variance()])

    values, slopes = jax.jit(lambda loc: (moments(loc), jax.jacrev(moments)(loc)))(0.0)
    np.testing.assert_allclose(values, [[3, 0], [0, 2 / np.pi]], atol=1e-10)
    np.testing.assert_allclose(slopes, [[0, 0.5], [0, 0]], atol=1e-10)


@pytest.mark.parametrize("kind", [jt.LogConcave, jt.Density])
def test_moments_of_a_users_density(kind, dtype):
    """Limits about the bulk, in one tail, far out, absent, and a millionth apart."""
    limits = np.array([(0, 3), (-9, -5), (20, INF), (-INF, INF), (-INF, 2), (2, 2 + 2**-20)])

    def moments(loc):
        law = jt.Censored(kind(lambda x, loc: -((x - loc) ** 2) / 8, loc), *limits.T)
        return jnp.stack([law.mean(), law.variance()])

    values, slopes = jax.jit(lambda loc: (moments(loc), jax.jacrev(moments)(loc)))(1.0)
    want = np.array([exact_moments("Normal", (1, 2), *ends) for ends in limits]).T
    np.testing.assert_allclose(values, want, rtol=1e-9)
    between = stats.norm.sf(limits[:, 0], 1, 2) - stats.norm.sf(limits[:, 1], 1, 2)
    np.testing.assert_allclose(slopes[0], between, rtol=1e-7)


@pytest.mark.parametrize("kind", [jt.LogConcave, jt.Density])
def test_a_users_law_on_all_the_integers(kind, dtype):
    base, k = kind(lambda k: -k * k / 8, discrete=True), np.arange(-60, 61)
    np.testing.assert_array_equal(base.log_cdf(np.array([-INF, INF])), [-INF, 0])
    pmf, seen = np.exp(-k * k / 8) / np.exp(-k * k / 8).sum(), np.minimum(k, 1)
    law, mean = jt.Censored(base, high=1), pmf @ seen
    np.testing.assert_allclose([law.mean(), law.variance()], [mean, pmf @ (seen - mean) ** 2])
