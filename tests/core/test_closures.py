"""A user's density is a value: it never changes, it copies, and it compiles once."""

import copy
import dataclasses
import functools
import pickle

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrunc as jt

CENTRE = 1.0


def bell(x, centre):
    return -((x - centre) ** 2) / 2


def global_bell(x):
    return bell(x, CENTRE)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Bell:
    centre: jax.Array

    def __call__(self, x):
        return bell(x, self.centre)


class Module(equinox.Module):
    centre: jax.Array
    shape: object = bell

    def __call__(self, x):
        return self.shape(x, self.centre)


def assert_peaks_at(law, centre):
    np.testing.assert_allclose(law.mode(), centre, atol=1e-5)


@pytest.mark.parametrize("kind", [float, np.float32, jnp.array, lambda x: np.array([x])])
def test_a_later_change_does_not_reach_the_law(kind):
    held = {"centre": kind(1.0)}

    def density(x):
        return bell(x, held["centre"]).sum()

    first = jt.LogConcave(density)
    held["centre"] *= 5
    assert_peaks_at(first, 1)
    assert_peaks_at(jt.LogConcave(density), 5)


def test_a_law_does_not_share_a_numpy_array():
    # JAX shares memory only at some alignments, so all are tried.
    memory = np.zeros(64, np.float32)
    laws = [jt.Normal(memory[start : start + 16]) for start in range(32)]
    memory += 1
    assert not any(law.loc.any() for law in laws)


@pytest.mark.parametrize("hide", ["jit", "loop", "derivative"])
def test_numbers_deep_in_a_density_tell_laws_apart(hide):
    def make(centre):
        if hide == "jit":
            data = np.full(2, centre)
            return jax.jit(lambda x: bell(x, data).sum())
        if hide == "loop":
            return lambda x: jax.lax.scan(
                lambda total, _: (total + bell(x, centre), 0), x * 0, length=1
            )[0]
        flat = jax.custom_jvp(lambda x: x * 0)
        flat.defjvps(lambda dx, _, x: dx * (centre - x))
        return flat

    first, second = (jt.LogConcave(make(centre)) for centre in (1.0, 2.0))
    slope = jax.jit(lambda law: jax.grad(law.log_density)(jnp.zeros(())))
    assert 2 * slope(first) == slope(second) > 0


def test_a_new_closure_of_the_same_code_compiles_once(caplog):
    def run(centre):
        law = jt.LogConcave(lambda x: bell(x, centre) - jnp.logaddexp(0, x - 1e3))
        assert_peaks_at(law, centre)

    with jax.log_compiles():
        run(1.0)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(2.0)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("make", [Bell, Module, lambda c: functools.partial(bell, centre=c)])
def test_a_callable_object(make):
    centre = jnp.array(2.0)
    slope = jax.grad(lambda centre: jt.LogConcave(make(centre)).log_density(jnp.array(5.0)))
    assert slope(centre) == 3
    with jax.checking_leaks():
        law = jax.jit(lambda centre: jt.LogConcave(make(centre)))(centre)
    assert_peaks_at(pickle.loads(pickle.dumps(law)), 2)


def test_copies_keep_the_numbers_that_were_read(monkeypatch):
    law = jt.LogConcave(global_bell)
    stored = pickle.dumps(law)
    monkeypatch.setitem(globals(), "CENTRE", 7.0)
    for other in (pickle.loads(stored), copy.copy(law), copy.deepcopy(law)):
        assert_peaks_at(other, 1)
    assert_peaks_at(copy.deepcopy(jt.LogConcave(lambda x: bell(x, 3.0))), 3)


def test_a_closure_over_a_tracer_neither_leaks_nor_pickles():
    with jax.checking_leaks():
        law = jax.jit(lambda centre: jt.LogConcave(lambda x: bell(x, centre)))(4.0)
    assert_peaks_at(law, 4)
    with pytest.raises(pickle.PicklingError, match="closed over traced values"):
        pickle.dumps(law)


def test_a_density_is_computed_in_the_precision_of_its_use(dtype):
    narrow = jt.LogConcave(lambda x, scale: -0.1 * x * x / scale, np.float32(1))
    assert narrow.dtype == np.float32
    assert narrow._cast(dtype).log_density(jnp.array(3.0)) == pytest.approx(-0.9, rel=1e-15)
    wide = jt.Truncated(jt.LogConcave(lambda x: -0.1 * x * x), low=np.float32(0))
    assert wide.dtype == np.float32
    text = str(jax.make_jaxpr(lambda: wide.base._cast(wide.dtype).log_density(np.float32(3)))())
    assert "f64[] = mul" not in text and "f32[] = mul" in text


def test_an_optimiser_moves_parameters_alone():
    law = jt.LogConcave(lambda x, centre: -0.5 * (x - centre) ** 2, 1.0)
    moved = jax.tree.map(lambda leaf: 0.9 * leaf, law)._cast()
    assert moved.log_density(jnp.array(2.9)) == pytest.approx(-2)
    mapped = jt.Transformed(jt.Normal(), lambda x: 2.0 * x, lambda y: 0.5 * y)
    assert jax.tree.map(lambda leaf: 0.9 * leaf, mapped).icdf(0.8413447) == pytest.approx(1.8, 1e-5)


def test_laws_with_other_numbers_have_other_structures():
    one, same, other = (jt.LogConcave(lambda x, c=c: bell(x, c)) for c in (1.0, 1.0, 2.0))
    assert jax.tree.structure(one) == jax.tree.structure(same) != jax.tree.structure(other)
