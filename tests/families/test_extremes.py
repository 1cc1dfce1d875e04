"""Laws at the edges of float32: slivers, and shapes on their way to a limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt

WIDTHS = np.array([1.3e-38, 3e-38, 1e-37, 1e-36, 1e-34, 1e-31, 1e-29], np.float32)


@pytest.mark.parametrize(
    ("base", "density"),
    [
        (lambda: jt.Normal(np.array([[0], [50]]), 100.0), stats.norm.pdf(0, [[0], [50]], 100)),
        (lambda: jt.Exponential(0.015625), 0.015625),
        (jt.Logistic, 0.25),
        (jt.Gumbel, np.exp(-1)),
        (lambda: jt.Cauchy(0.0, 64.0), 1 / 64 / np.pi),
        (lambda: jt.StudentT(1e4), stats.t.pdf(0, 1e4)),
        (lambda: jt.ExponentialPower(0.0, 1.0, 2.0), np.pi**-0.5),
        (lambda: jt.LogConcave(lambda x: -x * x), np.pi**-0.5),
    ],
)
def test_a_sliver_at_zero_is_uniform(base, density, strict):
    @jax.jit
    def run(base, width):
        law = jt.Truncated(base, 0.0, width)
        half = jt.Truncated(base, 0.0).log_cdf(width) + jt.Truncated(base, 0.0).log_mass()
        return (
            base.log_prob_between(0.0, width),
            law.log_mass(),
            half,
            -law.log_prob(width),
            law.entropy(),
            law.mean(),
        )

    *logs, mean = jax.device_get(run(base(), WIDTHS[None]))
    width = WIDTHS.astype(float)
    for got, want in zip(logs, [density * width] * 3 + [width] * 2, strict=True):
        np.testing.assert_allclose(got, np.broadcast_to(np.log(want), got.shape), rtol=1e-6)
    assert (np.abs(mean - width / 2) <= 1e-5 * width + 2 * np.finfo(np.float32).tiny).all()


def test_the_mean_of_a_narrow_piece_at_the_peak():
    width = np.array([1e-30, 1e-22, 1e-10], np.float32)
    np.testing.assert_allclose(jt.Truncated(jt.Normal(), -width, 3 * width).mean(), width, 1e-6)


def _at_vast_shapes(log_prob):
    """Values and slopes in the log of a shape, from 1e13 to 1e32."""
    run = jax.jit(jax.vmap(jax.value_and_grad(lambda log: log_prob(jnp.exp(log)))))
    return run(jnp.array([30.0, 40, 44, 46, 60, 74]))


@pytest.mark.parametrize(("mean", "low", "k"), [(1e-3, 1, 2), (100, 1, 2), (1e5, 10**5, 100_100)])
def test_a_negative_binomial_tends_to_the_poisson(mean, low, k):
    def log_prob(n):
        return jt.Truncated(jt.NegativeBinomial.from_mean(mean, n), low).log_prob(k)

    value, slope = _at_vast_shapes(log_prob)
    want = stats.poisson.logpmf(k, mean) - stats.poisson.logsf(low - 1, mean)
    # The logit, which is up to 80, is rounded.
    np.testing.assert_allclose(value, want, atol=1e-5 * (abs(k - mean) + mean**0.5 + 1))
    np.testing.assert_allclose(slope, 0, atol=1e-5 * (abs(k - mean) + 10))


def test_a_student_t_tends_to_the_normal():
    value, slope = _at_vast_shapes(lambda df: jt.Truncated(jt.StudentT(df), 1.0).log_prob(2.0))
    np.testing.assert_allclose(value, stats.truncnorm.logpdf(2, 1, np.inf), rtol=1e-5)
    np.testing.assert_allclose(slope, 0, atol=1e-5)
