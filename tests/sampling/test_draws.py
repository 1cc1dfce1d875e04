"""The whole distribution of the draws, against mpmath's cdf.

With 1e5 draws the chi-square test finds a cdf that is off by 0.01; `test_power` shows it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.references.cases import Batch
from tests.references.table import CASES, COUNTS
from tests.support import (
    EACH_METHOD,
    FALSE_ALARM,
    KEY,
    Z_LIMIT,
    assert_follows,
    both_precisions,
    chi_square,
    each_family,
)

DRAWS = 100_000


def p_values(batch, draws):
    grids = [np.reshape(case["grid"], (-1, 2)).T for case in batch.cases]
    return {i: chi_square(draws[:, i], *grid) for i, grid in enumerate(grids) if grid.size}


def draw_and_check(batch, method, count=DRAWS):
    dist = batch.build()
    draws, info = jax.device_get(
        dist.sample_with_info(KEY, (count,), method=method, origin=batch.typed(batch.origin))
    )
    assert draws.dtype == dist.dtype
    assert info.accepted.all()
    for i, p_value in p_values(batch, draws).items():
        assert p_value > FALSE_ALARM, CASES[batch.family][i]
    rate = count / info.proposals.sum(0)
    return rate[batch.numbers[0] >= 1] if batch.family == "NegativeBinomial" else rate, rate


CLOSED = [name for name in CASES if object.__new__(getattr(jt, name))._supplies("_quantile_route")]
LOOPED = [name for name in CASES if name not in CLOSED]


def check_method(family, dtype, method):
    count = DRAWS if method != "inverse" else 2000 if family in COUNTS else 20_000
    log_concave, every = draw_and_check(Batch(family, dtype), method, count)
    assert log_concave.min() >= 0.6 and every.min() >= 0.25
    if method == "inverse" or (method == "auto" and family in CLOSED):
        assert (every == 1).all()


@each_family(float64=[])
def test_default_method(family, dtype, strict):
    """Inversion where the quantile is closed, and else the tangent envelope."""
    check_method(family, dtype, "auto")


@each_family(float32=CLOSED)
def test_tangent(family, dtype, strict):
    check_method(family, dtype, "tangent")


# Zipf's law has one envelope, whatever the method.
@each_family([name for name in CASES if name != "Zipf"], float64=EACH_METHOD)
def test_devroye(family, dtype, strict):
    batch = Batch(family, dtype)
    rate, _ = draw_and_check(batch, "devroye")
    want = 0.25
    if batch.discrete:
        from mpmath import exp, mpf, workdps

        from tests.references import laws

        peaks = []
        with workdps(40):
            for case in batch.cases:
                *parameters, low, high = map(mpf, case["numbers"])
                law = getattr(laws, family)(*parameters)
                peaks.append(
                    float(
                        exp(
                            law.log_density(min(max(law.peak, low), high))
                            - case["values"]["log_mass"]
                        )
                    )
                )
        want = 1 / (4 + np.array(peaks)[batch.numbers[0] >= (family == "NegativeBinomial")])
    np.testing.assert_allclose(rate, want, atol=Z_LIMIT * 0.25 * (0.8 / DRAWS) ** 0.5)


@each_family(float32=LOOPED)
def test_inverse(family, dtype, strict):
    check_method(family, dtype, "auto" if family in CLOSED else "inverse")


def test_power(dtype):
    batch = Batch("Normal", dtype)
    wrong = jt.Truncated(jt.Normal(0.025, 1.0)).sample(KEY, (DRAWS,))
    assert chi_square(wrong, *np.transpose(batch.cases[0]["grid"])) < FALSE_ALARM


@pytest.mark.parametrize("method", ["auto", "devroye", "tangent"])
@pytest.mark.parametrize(
    ("dtype", "depth"), [("float32", 1e15), ("float64", 1e100)], indirect=["dtype"]
)
def test_excess_far_out_is_exponential(method, dtype, depth):
    low = dtype.type(depth)
    excess = jt.Truncated(jt.Normal(), low).sample(KEY, (DRAWS,), method=method, origin=low)
    assert_follows(np.asarray(excess, float) * float(low), stats.expon.cdf)


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
@pytest.mark.parametrize(
    ("base", "method"),
    [
        (lambda: jt.Geometric([1e-8, 1e-6]), "auto"),
        (lambda: jt.Geometric([1e-8, 1e-6]), "devroye"),
        (lambda: jt.Geometric([1e-8, 1e-6]), "tangent"),
        (lambda: jt.NegativeBinomial([0.5, 3.0], logits=17.5), "auto"),
        (lambda: jt.Poisson([1e9, 2e9]), "auto"),
    ],
)
def test_last_digits_of_large_counts(base, method, dtype):
    draws = np.asarray(jt.Truncated(base(), low=1000).sample(KEY, (DRAWS,), method=method))
    assert (draws >= 1000).all()
    for column in draws.T:
        assert stats.chisquare(np.bincount(column % 256)).pvalue > FALSE_ALARM


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_a_count_that_overflows_fails(dtype):
    draws, info = jt.Truncated(jt.Geometric(1e-9)).sample_with_info(KEY, (DRAWS,))
    np.testing.assert_array_equal(draws == np.iinfo(np.int32).max, ~info.accepted)
    assert (
        stats.binomtest(int((~info.accepted).sum()), DRAWS, np.exp(-(2**31) * 1e-9)).pvalue
        > FALSE_ALARM
    )


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_the_origin_is_taken_off_before_a_count_overflows(dtype):
    low = 2**31 - 5
    excess = jt.Truncated(jt.Geometric(0.01), low).sample(KEY, (DRAWS,), origin=low)
    assert excess.min() == 0 and abs(excess.mean() - 99) < Z_LIMIT * 99.5 / DRAWS**0.5


@both_precisions
def test_draws_that_no_float_holds(dtype):
    draws, info = jt.Truncated(jt.Gamma(1e-3)).sample_with_info(KEY, (DRAWS,))
    tiny = np.finfo(dtype).tiny
    assert info.accepted.all() and draws.min() == tiny
    share = stats.gamma(1e-3).cdf(float(tiny))
    assert stats.binomtest(int((draws == tiny).sum()), DRAWS, share).pvalue > FALSE_ALARM


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_strict_bounds_change_only_the_last_rounding(dtype):
    bound = jnp.float32(1e6)
    closed, open_ = jt.Truncated(jt.Normal(), low=bound), jt.Truncated(jt.Normal(), above=bound)
    assert (closed.sample(KEY, (50,)) == bound).all()
    assert (open_.sample(KEY, (50,)) == np.nextafter(np.float32(1e6), np.float32(2e6))).all()
    np.testing.assert_array_equal(
        open_.sample(KEY, (50,), origin=bound), closed.sample(KEY, (50,), origin=bound)
    )
    assert open_.low == bound


def test_failures_and_imputation():
    dist = jt.Truncated(jt.Normal(), low=2.0)
    draws, info = dist.sample_with_info(KEY, (DRAWS,), method="devroye", max_proposals=2)
    np.testing.assert_array_equal(np.isnan(draws), ~info.accepted)
    assert info.proposals.max() == 2
    assert (
        stats.binomtest(round(float(info.failure_rate) * DRAWS), DRAWS, 0.75**2).pvalue
        > FALSE_ALARM
    )
    np.testing.assert_allclose(
        info.acceptance_rate, info.accepted.sum() / info.proposals.sum(), rtol=1e-5
    )

    imputed, same = dist.sample_with_info(
        KEY, (DRAWS,), method="devroye", max_proposals=2, on_failure="mode"
    )
    np.testing.assert_array_equal(imputed, np.where(info.accepted, draws, 2.0))
    np.testing.assert_array_equal(same.accepted, info.accepted)
