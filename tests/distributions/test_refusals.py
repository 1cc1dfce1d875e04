"""When a user's density is refused, and when a far part of it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxtrunc as jt
from tests.support import KEY


def bell(x, centre):
    return -((x - centre) ** 2) / 2


def convex():
    return jt.LogConcave(lambda k: -0.75 * jnp.log(k), support=(1, 15), discrete=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda law: law.log_prob(3),
        lambda law: law.log_cdf(3),
        lambda law: law.log_sf(3),
        lambda law: law.log_prob_between(2, 4),
        lambda law: law.mode(),
        lambda law: law.mean(),
        lambda law: law.variance(),
        lambda law: law.icdf(0.5),
        lambda law: law.sample(KEY),
        lambda law: law.expect(jnp.log),
        lambda law: jt.Truncated(law, 3, 4).log_mass(),  # two counts alone are log-concave
        lambda law: jt.Truncated(jt.Truncated(law), 3, 4).log_mass(),
        lambda law: jt.Censored(law, 3).log_prob(3),
        lambda law: jt.Censored(jt.TruncatedMixture([law]), 3).mean(),
        lambda law: jt.kl_divergence(jt.Poisson(1.0), law),
    ],
)
def test_every_eager_member_raises(call):
    with pytest.raises(ValueError, match="not log-concave"):
        call(convex())


@pytest.mark.parametrize(
    "call",
    [
        lambda law: jt.TruncatedMixture([law, jt.Normal(0.0, 1e3)], low=1e4).log_prob(2e4),
        lambda law: jt.TruncatedMixture.union(law, [(0, 1), (1e4, None)]).sample(KEY),
    ],
)
def test_a_piece_of_a_mixture_that_rounding_hides_raises(call):
    with pytest.raises(ValueError, match="rounding hides its shape"):
        call(jt.LogConcave(bell, 0.0))


def test_the_check_has_the_precision_of_the_call(dtype):
    law = jt.Truncated(jt.LogConcave(bell, 0.0), 1e4)
    assert law.log_prob(1e4) == pytest.approx(np.log(1e4), abs=1e-6)
    with pytest.raises(ValueError, match="rounding hides its shape"):
        law.log_prob(np.float32(1e4))


@pytest.mark.parametrize(
    "row",
    [
        lambda law, a: law.log_prob_between(a, 2 * a),
        lambda law, a: law.log_prob_between(above=a),
        lambda law, a: jt.Censored(law, high=a).log_prob(a),
        lambda law, a: jt.Truncated(law, -9.0).log_prob_between(a),
    ],
)
def test_a_censored_row_far_out(row):
    a = np.array([30, 1e3, 1e5, 1e15], np.float32)
    value, slope = jax.jit(
        lambda: jax.jvp(lambda centre: row(jt.LogConcave(bell, centre), a), (0.0,), (1.0,))
    )()
    np.testing.assert_allclose(value, special.log_ndtr(-a.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(slope, a + 1 / a, rtol=1e-4)


def test_moments_with_limits_far_out():
    law = jt.Censored(jt.LogConcave(bell, 0.0), low=1e3)
    assert (law.mean(), law.variance()) == (1e3, 0)
