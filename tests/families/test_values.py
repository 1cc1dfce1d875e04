"""Masses, densities, cdfs, quantiles and moments against mpmath."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrunc as jt
from tests.references.cases import Batch
from tests.references.errors import TOLERANCE, natural_step, value_errors
from tests.references.table import CASES
from tests.support import each_family


def test_every_family_is_listed():
    exported = {
        name
        for name in jt.__all__
        if isinstance(kind := getattr(jt, name), type) and issubclass(kind, jt.Family)
    }
    generic = {"Family", "LogConcave", "Density", "Affine", "Transformed", "Convolved", "Rounded"}
    assert exported - generic == set(CASES)


@each_family()
def test_values(family, dtype, strict):
    batch = Batch(family, dtype)
    for name, errors in value_errors(batch).items():
        error, case = batch.worst(errors)
        assert error < TOLERANCE[dtype.name], f"{name} of {case}"


@each_family()
def test_untruncated_formulas(family, dtype, strict):
    """The base law's own members, on the reference cases."""
    batch = Batch(family, dtype)
    base, xs = batch.build().base, batch.typed(batch.xs)
    log_prob, mean, variance, ends = jax.jit(
        lambda base: (base.log_prob(xs), base.mean(), base.variance(), jt.Truncated(base).high)
    )(base)
    tolerance = TOLERANCE[dtype.name]
    want = batch.want("log_prob") + batch.want("log_mass")
    slack = batch.conditioning("log_prob") + batch.conditioning("log_mass")
    size = np.maximum(np.abs(batch.want("log_prob")) + np.abs(batch.want("log_mass")), 1)
    assert (np.abs(log_prob - want) <= tolerance * size + slack)[batch.has_point].all()

    start = np.asarray(jt.Truncated(base).low)
    whole = (batch.numbers[-2] <= start) & (batch.numbers[-1] >= np.asarray(ends))
    assert whole.any()
    np.testing.assert_allclose(
        np.asarray(mean)[whole],
        (batch.want("mean") + batch.origin)[whole],
        rtol=10 * tolerance,
        atol=1e-25,
    )
    np.testing.assert_allclose(
        np.asarray(variance)[whole], batch.want("variance")[whole], rtol=10 * tolerance
    )


@each_family()
def test_untruncated_tails_and_their_slopes(family, dtype, strict):
    """On the reference cases: where a tail has no bound, it is the truncated one times the mass."""
    batch = Batch(family, dtype)
    *parameters, low, high = (jnp.broadcast_to(x, batch.xs.shape) for x in batch.inputs())
    index, xs = batch.is_real.index(True), batch.typed(batch.xs)

    def tails(first):
        base = getattr(jt, family)(*parameters[:index], first, *parameters[index + 1 :])
        return base.log_cdf(xs), base.log_sf(xs)

    run = jax.jit(lambda first: jax.jvp(tails, (first,), (jnp.ones_like(first),)))
    whole, step = jt.Truncated(batch.build().base), natural_step(batch, index)
    unbounded = low <= whole.low[None], high >= whole.high[None]
    for name, used, value, slope in zip(
        ("log_cdf", "log_sf"), unbounded, *run(parameters[index]), strict=True
    ):
        used = np.asarray(used) & batch.has_point & np.isfinite(batch.want(name))
        want = batch.want(name) + batch.want("log_mass")
        slack = batch.conditioning(name) + batch.conditioning("log_mass")
        allowed = TOLERANCE[dtype.name] * np.maximum(np.abs(want), 1) + slack
        assert used.any() and (np.abs(value - want.astype(dtype))[used] <= allowed[used]).all()
        want = batch.want(name, "first", index) + batch.want("log_mass", "first", index)
        used &= np.abs(want) < np.finfo(dtype).max
        assert used.any()
        assert (np.abs(np.asarray(slope) - want) <= 3e-3 * (np.abs(want) + 1 / step))[used].all()


@pytest.mark.parametrize(
    ("base", "x", "log_cdf", "log_sf"),
    [
        (lambda: jt.Gamma(3.0), 800.0, 0.0, -800 + np.log(1 + 800 + 800**2 / 2)),
        (lambda: jt.Exponential(1.0), 1e-200, np.log(1e-200), -1e-200),
        (lambda: jt.Geometric(0.5), 2000, -(0.5**2001), 2001 * np.log(0.5)),
    ],
)
def test_untruncated_tails(base, x, log_cdf, log_sf, dtype):
    got = jax.jit(lambda base: (base.log_cdf(x), base.log_sf(x)))(base())
    np.testing.assert_allclose(got, [log_cdf, log_sf], rtol=1e-12)


@pytest.mark.parametrize(
    ("base", "low", "high", "mode"),
    [
        (lambda: jt.Normal(1.0, 2.0), [0.0, 2.0, -5.0], [3.0, 3.0, -4.0], [1, 2, -4]),
        (lambda: jt.Gamma([3.0, 0.5], 2.0), None, None, [1, 0]),
        (lambda: jt.InverseGaussian(2.0, 1.0), None, None, 2 * (10**0.5 - 3)),
        (lambda: jt.Poisson([2.5, 2.5]), [0, 7], None, [2, 7]),
        (lambda: jt.Binomial(10, [0.3, 0.95]), None, None, [3, 10]),
        (lambda: jt.NegativeBinomial([0.5, 6.5], 0.5), 1, None, [1, 5]),
        (lambda: jt.Weibull(2.0, [2.0, 0.5]), None, None, [2**0.5, 0]),
        (lambda: jt.LogNormal(1.0, 2.0), None, None, np.exp(-3)),
        (lambda: jt.InverseGamma(3.0, 2.0), None, None, 0.5),
        (lambda: jt.Beta([3, 0.5, 0.5], [2, 0.5, 0.5]), [0, 0.1, 0.3], 0.8, [2 / 3, 0.1, 0.8]),
    ],
)
def test_mode(base, low, high, mode, dtype):
    np.testing.assert_allclose(jt.Truncated(base(), low, high).mode(), mode, rtol=1e-14)
