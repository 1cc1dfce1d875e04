"""The diagnostics pass right draws and catch small planted faults. The draws here are SciPy's."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc import diagnostics
from tests.support import FALSE_ALARM, KEY, Z_LIMIT

DRAWS = 100_000
LAW = stats.truncnorm(2, np.inf)


def faults():
    """Right draws; then 2% imputed by the mode, a scale 4% off, and the last 0.2% cut off."""
    x = LAW.rvs(DRAWS, random_state=0)
    imputed = np.where(np.arange(DRAWS) % 50 == 0, 2, x)
    return np.stack([x, imputed, 2 + 1.04 * (x - 2), np.minimum(x, LAW.isf(2e-3))], axis=1)


def test_z_statistic():
    np.testing.assert_allclose(diagnostics.z_statistic([1, 2, 6], 1), 2 / (7 / 3) ** 0.5)
    right, imputed, scaled, _ = np.abs(diagnostics.z_statistic(faults(), LAW.mean()))
    assert right < Z_LIMIT < min(imputed, scaled)
    assert np.isnan(diagnostics.z_statistic(np.array([1, np.iinfo(np.int32).min], np.int32), 1))


def test_goodness_of_fit_of_a_density():
    dist, draws = jt.Truncated(jt.Normal(np.zeros(4)), low=2.0), faults().astype(np.float32)
    assert (diagnostics.goodness_of_fit(draws, dist) > FALSE_ALARM).tolist() == [True] + [False] * 3
    draws[0, 0] = np.nan
    assert diagnostics.goodness_of_fit(draws, dist)[0] == 0


def test_goodness_of_fit_of_counts():
    draws = stats.geom([0.3, 0.31]).rvs((DRAWS, 2), random_state=0)
    right, wrong = diagnostics.goodness_of_fit(draws, jt.Truncated(jt.Geometric([0.3, 0.3]), low=1))
    assert right > FALSE_ALARM > wrong


def test_safety_ratio_finds_where_a_sampler_goes_wrong():
    def planted(key, dist, shape):
        """Finite and inside the interval, but too wide from 20 sigma out in the first element."""
        excess = dist.sample(key, shape, origin=dist.low)
        return dist.low + excess * jnp.where(dist.low > jnp.array([21, np.inf]), 1.3, 1)

    safety = diagnostics.safety_ratio(jt.Exponential(np.ones(2)), planted, cap=1000)
    np.testing.assert_allclose(safety.ratio, [20, 1000], rtol=0.03)
    assert safety.stop.tolist() == ["failure", "cap"]


def test_safety_ratio_of_inversion(dtype):
    """Of 4096 draws above a, about 2e-13 exp(a) round to p = 1: 1e-6 at a = 15, and 18 at 32."""
    safety = diagnostics.safety_ratio(jt.Exponential(np.ones(2)), "textbook")
    assert (safety.ratio > 14).all() and (safety.ratio < 32).all()


def test_safety_ratio_stops_at_the_end_of_the_support(dtype):
    safety = diagnostics.safety_ratio(jt.Binomial(100, 0.5), draws=200)
    assert safety.stop == "support"
    np.testing.assert_allclose(safety.ratio, (99 - 50) / 5)


def test_plots_show_the_right_numbers():
    dist, draws = jt.Truncated(jt.Normal(), low=2.0), faults()[:, 0]
    x, density = diagnostics.plot_draws(draws, dist).lines[0].get_data()
    np.testing.assert_allclose(density, LAW.pdf(x), rtol=1e-4)
    exact, drawn = diagnostics.plot_qq(draws, dist).lines[1].get_data()
    np.testing.assert_allclose(drawn, exact, rtol=0.15)
    for method in ("tangent", "devroye"):
        envelope, density = (
            line.get_ydata() for line in diagnostics.plot_envelope(dist, method).lines
        )
        assert (envelope >= density - 1e-5).all() and density.max() > 0.99
    safety = diagnostics.Safety(np.array([[1.0, 9.0]]), np.array([["failure", "cap"]]))
    np.testing.assert_array_equal(
        diagnostics.plot_safety(safety, [1, 2], [5]).images[0].get_array(), [[1, 9]]
    )
    plt.close("all")


def test_bad_arguments():
    with pytest.raises(ValueError, match="must have shape"):
        diagnostics.goodness_of_fit(np.ones((5, 2)), jt.Truncated(jt.Normal()))
    with pytest.raises(ValueError, match="one law"):
        diagnostics.plot_qq(np.ones(5), jt.Truncated(jt.Normal(np.zeros(2))))
    with pytest.raises(ValueError, match="cap must be"):
        diagnostics.safety_ratio(jt.Normal(), key=KEY, cap=np.inf)
