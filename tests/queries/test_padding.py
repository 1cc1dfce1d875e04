"""Small plain calls share one program, and give what `jit` gives."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._queries import compilation
from tests.support import KEY


@contextlib.contextmanager
def compiled_names(caplog):
    names = []
    with jax.log_compiles(), caplog.at_level("WARNING"):
        caplog.clear()
        yield names
    names += [x.getMessage() for x in caplog.records if x.getMessage().startswith("Compiling")]


@pytest.mark.cpu_layout
def test_other_shapes_and_bounds_compile_nothing(caplog):
    # A new class, so that the first call must compile.
    gamma = type("Fresh", (jt.Gamma,), {})
    with compiled_names(caplog) as first:
        jt.Truncated(gamma(2.0), 1.0).log_mass()
    shape, high = np.arange(1, 7, dtype=np.float32).reshape(2, 3), np.float32(5)
    with compiled_names(caplog) as later:
        got = jt.Truncated(gamma(shape), high=high).log_mass()
    assert [any("log_mass" in name for name in names) for names in (first, later)] == [True, False]
    assert got.dtype == np.float32 and not got.committed
    np.testing.assert_allclose(got, stats.gamma.logcdf(5, shape), atol=1e-6)


@pytest.mark.parametrize("shape", [(), (7,), (700,)])
def test_draws_are_those_of_jit(shape):
    law = jt.Truncated(jt.Gamma([0.5, 3.0]), above=np.array([[1.0], [2.0], [9.0]]))
    # A draw depends on its position alone, so a short call is the start of a long one.
    want = jax.device_get(_long_call(law))
    got = law.sample_with_info(KEY, shape)
    rows = slice(*shape) if shape else 0
    np.testing.assert_allclose(got[0], want[0][rows], rtol=1e-5, strict=True)
    np.testing.assert_array_equal(got[1].proposals, want[1].proposals[rows])


_long_call = jax.jit(lambda law: law.sample_with_info(KEY, (700,)))


def test_precision_follows_the_inputs(dtype):
    single = np.float32(2)
    assert jt.Truncated(jt.Gamma(single), 1.0).log_mass().dtype == np.float32
    assert jt.Truncated(jt.Gamma(2.0), 1.0).log_mass().dtype == np.float64
    # A count's x leaves the precision open, even as a float.
    at = jt.Truncated(jt.Poisson(2.0), 1).log_prob(jnp.asarray(single))
    np.testing.assert_allclose(at, stats.poisson.logpmf(2, 2) - np.log1p(-np.exp(-2)), rtol=1e-13)


def test_concrete_laws_work_inside_a_trace():
    law = jt.Truncated(jt.Gamma(1.0), 3.0)
    np.testing.assert_allclose(jax.jit(lambda x: x + law.log_mass())(1.0), -2, rtol=1e-6)


def test_only_a_cpu_pads(request):
    on_a_cpu = jax.default_backend() == "cpu" and not request.config.getoption("--as-gpu")
    assert compilation.is_plain(jt.Gamma(2.0), ()) == on_a_cpu
