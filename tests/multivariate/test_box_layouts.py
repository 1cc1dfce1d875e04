"""How boxes and their points are laid out on a CPU and on an accelerator."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.references.boxes import one_factor, pair
from tests.support import KEY


def loops_of(function, *arguments):
    """In the program for CUDA."""
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])
    return exported(*arguments).mlir_module().count("stablehlo.while")


def loops(boxes, size):
    spread = np.eye(size, dtype=np.float32) + 1

    def run(loc):
        return jt.TruncatedMultivariateNormal(loc, spread, low=0.0).log_mass()

    return loops_of(run, np.zeros((boxes, size), np.float32))


@pytest.mark.parametrize(("boxes", "more"), [(1000, 0), (1025, 1)])
def test_an_accelerator_integrates_a_batch_at_once_if_it_has_room(boxes, more):
    """The loops that remain order the constraints, find the saddle point (three), and sweep."""
    assert loops(boxes, 10) == 5 + more


def test_a_law_of_known_numbers_keeps_its_tilt():
    """So that only the sweep's loop is left in a program. A pickle is none the larger for it."""
    law = jt.TruncatedMultivariateNormal(0.0, (np.eye(4, dtype=np.float32) + 1) / 2, low=0.0)
    stored = pickle.dumps(law)
    assert loops_of(law.log_mass) == 1
    assert pickle.dumps(law) == stored
    np.testing.assert_allclose(np.exp(law.log_mass()), 1 / 5, rtol=1e-3)


def test_a_kept_tilt_serves_no_wider_precision():
    """It would leave a float64 density with the digits of float32."""
    case, x = pair(0.5, [1, 2], [3, np.inf]), np.array([1.5, 2.5])
    with jax.enable_x64(True):
        law = jt.TruncatedMultivariateNormal(0.0, *(v.astype(np.float32) for v in case[:3]))
        assert law.log_mass().dtype == np.float32
        want = stats.multivariate_normal(cov=case.covariance).logpdf(x) - case.log_mass
        np.testing.assert_allclose(law.log_prob(x), want, rtol=1e-11)


@pytest.mark.parametrize(("size", "points"), [(3, 2**18), (6, 2**15)])
@pytest.mark.cpu_layout
def test_results_do_not_depend_on_the_layout(size, points, dtype, monkeypatch):
    case = one_factor(np.full(size, 0.7), 1.0, np.inf)

    def results():
        jax.clear_caches()
        law = jt.TruncatedMultivariateNormal(np.zeros((3, size)), case.covariance, case.low)
        return *law.log_mass_with_error(points=points), law.sample(KEY, (5,))

    small = results()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    large = results()
    jax.clear_caches()
    np.testing.assert_allclose(large[0], case.log_mass, atol=1e-3)
    for got, want in zip(large, small, strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-10, atol=1e-13)
