"""How boxes and their points are laid out on a CPU and on an accelerator."""

import jax
import numpy as np
import pytest

import jaxtrunc as jt
from tests.references.boxes import one_factor
from tests.support import KEY


def loops(boxes, size):
    """In the program for CUDA."""
    spread = np.eye(size, dtype=np.float32) + 1

    def run(loc):
        return jt.TruncatedMultivariateNormal(loc, spread, low=0.0).log_mass()

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])
    return exported(np.zeros((boxes, size), np.float32)).mlir_module().count("stablehlo.while")


@pytest.mark.parametrize(("boxes", "more"), [(1000, 0), (1025, 1)])
def test_an_accelerator_integrates_a_batch_at_once_if_it_has_room(boxes, more):
    """The loops that remain order the constraints, find the saddle point (three), and sweep."""
    assert loops(boxes, 10) == 5 + more


@pytest.mark.slow
@pytest.mark.parametrize(("size", "points"), [(3, 2**18), (6, 2**15)])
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
