"""Draws without a loop: how far their tails reach, and how fine their grid is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._sampling import randomness
from tests.support import FALSE_ALARM, KEY, both_precisions

LAWS = {
    "Normal": (jt.Normal, stats.norm),
    "LogNormal": (jt.LogNormal, stats.lognorm(1.0)),
    "Exponential": (jt.Exponential, stats.expon),
    "Laplace": (jt.Laplace, stats.laplace),
    "Logistic": (jt.Logistic, stats.logistic),
    "Gumbel": (jt.Gumbel, stats.gumbel_r),
    "Weibull": (lambda: jt.Weibull(1.0, 1.5), stats.weibull_min(1.5)),
    "Cauchy": (jt.Cauchy, stats.cauchy),
}


@pytest.mark.parametrize("base", [*(ours for ours, _ in LAWS.values()), lambda: jt.Geometric(0.1)])
def test_the_default_method_has_no_loop(base):
    draw = jax.jit(lambda law: jt.Truncated(law, 1.0, 9.0).sample(KEY, (7,)))
    loops = [x for x in draw.lower(base()).compile().as_text().splitlines() if " while(" in x]
    # On JAX 0.10, a loop that never runs makes XLA store the result.
    assert not [loop for loop in loops if "jit(stored)" not in loop]


@both_precisions
@pytest.mark.parametrize("family", LAWS)
def test_the_rarest_random_bits_reach_the_far_tails(family, dtype, monkeypatch):
    """A uniform number of 32 or 53 bits would give the same draw for several of these."""
    steps = np.array([0, 1, 2, 2**10, 2**31 - 1, 2**31, 2**31 + 2**20, 2**45, 2**60], np.uint64)
    bits = np.r_[2 * steps, ~(2 * steps)]
    words = (bits >> np.uint64(32)).astype(np.uint32), bits.astype(np.uint32)
    monkeypatch.setattr(randomness, "threefry", lambda key, counter: tuple(map(jnp.asarray, words)))
    ours, theirs = LAWS[family]
    # No other test has this limit, so none meets the code compiled here.
    draws = ours().sample(KEY, bits.shape, max_proposals=4321)
    tails = (steps + 0.5) * 2.0**-63
    want = np.r_[theirs.ppf(tails), theirs.isf(tails)]
    np.testing.assert_allclose(draws, want, rtol=100 * np.finfo(dtype).eps)


def rarest_ties(draws):
    """How many of the 2,000 highest draws repeat another."""
    return 2000 - np.unique(np.sort(np.asarray(draws))[-2000:]).size


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_float32_draws_lie_on_no_coarse_grid(dtype):
    """Rounding alone gives about one tie, and JAX's uniform of 23 bits over a hundred."""
    count, allowed = 2**20, stats.poisson(2).isf(FALSE_ALARM)
    assert rarest_ties(jax.random.truncated_normal(KEY, -9.0, 9.0, (count,))) > 5 * allowed
    assert rarest_ties(jt.truncated_normal(KEY, -9.0, 9.0, (count,))) <= allowed
    # Next to a bound the floats are dense, and so must the draws be.
    assert rarest_ties(jt.Truncated(jt.Normal(3.0), -1.0, 0.0).sample(KEY, (count,))) <= allowed
    excess = jt.Truncated(jt.Normal(), 1e4).sample(KEY, (count,), origin=1e4)
    assert rarest_ties(excess) <= allowed and rarest_ties(-excess) <= allowed
