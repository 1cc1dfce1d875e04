"""Laws that earlier releases pickled. Each file was written by that release's own code."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import jaxtrunc as jt
import jaxtrunc.numpyro as nt
from tests.references import laws as exact
from tests.references.table import CASES, COUNTS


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


ORTHANT_T = np.ones(2), 4 * stats.multivariate_t(np.zeros(2), df=3).pdf(np.ones(2))
THIRD = {
    "Truncated": DENSITIES["truncated"],
    "endless count": (3, 1 / 9 / special.zeta(2, 2)),
    "stacked": (1.0, normal.pdf([1, 0, -1]) / normal.sf([[0, -1, -2], [-1, -2, -3]])),
    "LogConcave": (2.0, normal.pdf(1)),
    "stacked LogConcave": (0.0, normal.pdf([[0, 1, 2], [1, 2, 3]])),
    "rebuilt LogConcave": (0.0, normal.pdf([0, 1, 2])),
    "Density": (0.0, normal.pdf([1, 2])),
    "Density of counts": (2, 1 / 8),
    "Affine": (-1.0, normal.pdf(1)),
    "Transformed": (2.0, normal.pdf(1) / 2),
    "Transformed LogConcave": (2.0, normal.pdf(1) / 2),
    "Censored": DENSITIES["censored"],
    "TruncatedMixture": DENSITIES["mixture"],
    "censored mixture": (0.0, 0.5),
    "union": DENSITIES["union"],
    "TruncatedMultivariateNormal": DENSITIES["box"],
    "TruncatedMultivariateStudentT": ORTHANT_T,
    "numpyro.Truncated": DENSITIES["numpyro"],
    "numpyro.Truncated Density": (1.0, np.full(2, 2 / np.pi / np.cosh(1))),
    "numpyro.Truncated map": (np.e, 2 * normal.pdf(1) / np.e),
    "numpyro.Truncated category": (2, np.full(2, 0.5)),
    "numpyro.Censored": (0.0, 0.5),
    "numpyro.IntervalCensored": (np.array([1.0, np.inf]), np.exp(-1)),
    "numpyro.TruncatedMixture": (1.0, 2 * normal.pdf(1)),
    "numpyro.TruncatedMultivariateNormal": DENSITIES["box"],
    "numpyro.TruncatedMultivariateStudentT": ORTHANT_T,
}
# This one holds its base's parameters without their names, in the order of those names' hashes.
UNNAMED = "numpyro.Truncated Density"
FOURTH = THIRD | {
    "batched mixture": (0.5, normal.pdf(0.5)),
    "padded union": (1.0, 2 * normal.pdf(1)),
    "cut mixture": (1.0, 2 * normal.pdf(1)),
    "from_mean": DENSITIES["family"],
    "Convolved": (1.5, np.exp(-1)),
    "latent": (0.25, 2.0),
    "mixture of sums": (0.5, 0.5),
    "Rounded": (1, 2 * normal.cdf(1) - 1),
    "numpyro.Convolved": (0.5, 0.5),
    "numpyro.Rounded": (0, 1 - np.exp(-1)),
    "numpyro.ExponentialGrowth": (0.5, np.exp(0.5) / np.expm1(1)),
}
ON_THE_UNIT = "Beta", "Uniform", "ExponentialGrowth"
STORED = {
    "0.3.0": sorted({*CASES, *THIRD} - {UNNAMED, "ExponentialGrowth"}),
    "0.4.0": sorted({*CASES, *FOURTH}),
}


def test_every_class_has_a_pickle_of_the_last_release():
    classes = {name for name in jt.__all__ if hasattr(getattr(jt, name), "sample")}
    classes |= {f"numpyro.{name}" for name in nt.__all__ if hasattr(getattr(nt, name), "sample")}
    assert classes - {"Family", "Distribution"} <= load(jt.__version__).keys()
    for release, names in STORED.items():
        assert load(release).keys() == {*names, UNNAMED}


@pytest.mark.filterwarnings("ignore:.*takes other steps")
@pytest.mark.parametrize(
    ("name", "release"), [(name, release) for release, names in STORED.items() for name in names]
)
def test_pickles_of_later_releases_open(name, release):
    if name in CASES:
        x = (
            2
            if name in COUNTS
            else {"GeneralizedPareto": 45.0}.get(name, 0.5 if name in ON_THE_UNIT else 1.5)
        )
        law = getattr(exact, name)(*map(mp.mpf, CASES[name][0][:-2]))
        want = float(mp.exp(law.log_density(mp.mpf(x))))
    else:
        x, want = FOURTH[name]
    got = np.exp(pickle.loads(load(release)[name]).log_prob(x))
    assert got.shape == np.shape(want)
    np.testing.assert_allclose(got, want, rtol=2e-5)


def test_unnamed_parameters_open_under_their_hash_seed_alone():
    def run(seed):
        code = "import pickle, sys; print(*pickle.load(sys.stdin.buffer).log_prob(1.0))"
        options = {"input": load("0.3.0")[UNNAMED], "env": os.environ | {"PYTHONHASHSEED": seed}}
        command = [sys.executable, "-c", code]
        return subprocess.run(command, capture_output=True, timeout=200, **options)

    # The seed 21 orders the names as they are in the file.
    got = np.exp(np.array(run("21").stdout.split(), float))
    np.testing.assert_allclose(got, THIRD[UNNAMED][1], rtol=2e-5, strict=True)
    for seed in "random", "1":
        assert b"own PYTHONHASHSEED" in run(seed).stderr
