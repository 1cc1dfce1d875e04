"""Laws that earlier releases pickled. Each file was written by that release's own code."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats


def load(release):
    path = Path(__file__).with_name("references") / f"laws-{release}.pickle"
    return pickle.loads(path.read_bytes())


def test_pickles_of_the_first_release_open():
    gamma, poisson, normal, support = load("0.1.0")
    assert repr(gamma) == "Truncated(Gamma(concentration=2.0, rate=1.0), above=1.0)"
    assert poisson.high.tolist() == [5, 5] and normal.batch_shape == (2,)
    np.testing.assert_allclose(normal.log_prob(0.0)[0], -np.log(np.pi / 2) / 2, rtol=1e-6)
    assert support(np.array([-1.0, 1.0])).tolist() == [False, True]


gamma, normal = stats.gamma(2), stats.norm
# name: an x, and the density there
DENSITIES = {
    "family": (3, stats.nbinom.pmf(3, 2, 0.5)),
    "truncated": (2.0, gamma.pdf(2) / (gamma.cdf(5) - gamma.cdf(1))),
    "stacked": (1.0, np.outer(normal.pdf([1, 0]) / normal.sf([0, -1]), np.ones(3))),
    "own": (2.0, 2 * normal.pdf(1)),
    "censored": (2, stats.poisson.sf(1, 3)),
    "mixture": (1.0, normal.pdf(1) / (0.125 + 0.75 * normal.sf(-2))),
    "union": (2.0, normal.pdf(2) / (2 * normal.sf(1))),
    "box": (np.ones(2), 4 * normal.pdf(1) ** 2),
    "numpyro": (2.0, 2 * np.exp(-2)),
    "numpyro censored": (0.0, 0.5),
}


# Another JAX may trace a user's density in other steps, which is worth a warning to users.
@pytest.mark.filterwarnings("ignore:.*takes other steps")
def test_pickles_of_the_second_release_open():
    laws = load("0.2.0")
    assert laws.keys() == DENSITIES.keys()
    for name, (x, want) in DENSITIES.items():
        got = np.exp(laws[name].log_prob(x))
        assert got.shape == np.shape(want)
        np.testing.assert_allclose(got, want, rtol=1e-5, err_msg=name)
