"""Each habit of XLA or JAX that `_backend/` leans on, beside the same program without it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrunc._backend import fusion, jaxprs
from jaxtrunc._backend.versions import NEW_CPU_BACKEND

pytestmark = pytest.mark.cpu_layout
X = np.linspace(0.1, 2, 4096, dtype=np.float32)


def text(function):
    return function.lower(X).compile().as_text()


def test_a_stored_result_is_computed_once():
    def copies(store):
        def program(x):
            y = store(x * x + 3)
            return jnp.outer(y, x[:5]), y[::-1] + x

        return len(re.findall(r"constant\(3\)", text(jax.jit(program))))

    assert copies(fusion.stored) == copies(fusion.stored_if_large) == 1 < copies(lambda y: y)


@pytest.mark.skipif(not NEW_CPU_BACKEND, reason="older XLA has no kernel with several results")
def test_results_stored_together_come_from_one_kernel():
    def kernels(store):
        return text(jax.jit(lambda x: store((x * x + 3, x * x - 5)))).count(" fusion(")

    assert kernels(fusion.stored_together) == 1 < kernels(fusion.stored)


@pytest.mark.skipif(not NEW_CPU_BACKEND, reason="older XLA merges it after dropping the barrier")
def test_work_on_a_pinned_array_is_not_merged_with_the_same_work():
    def sines(pin):
        return text(jax.jit(lambda x: jnp.sin(x) * jnp.sin(pin(x)))).count(" sine(")

    assert sines(fusion.pinned) == 2 and sines(lambda y: y) == 1


def test_a_quick_compilation_leaves_out_the_tree_of_reductions():
    def program(x):
        return (x > 1).any()

    assert "reduce-window" in text(jax.jit(program))
    assert "reduce-window" not in text(fusion.quickly_compiled(program, 1))


def test_the_quickest_compilation_hoists_nothing_out_of_a_loop():
    def program(x):
        return jax.lax.while_loop(lambda y: y[0] < 9, lambda y: y + jnp.sin(x), x)

    def bodies(level):
        """For each kernel with the sine, whether it also takes the loop's step."""
        kernels = text(fusion.quickly_compiled(program, level)).split("\n\n")
        return [" add(" in kernel for kernel in kernels if " sine(" in kernel]

    assert bodies(0) == [True] and bodies(1) == [False]


def test_a_trace_takes_its_floats_and_arrays_as_inputs():
    def traced(factor, table):
        return jaxprs.trace("f", lambda x: factor * x + jnp.sum(table), np.float32(0))

    (first, _, floats), (second, arrays, _) = traced(2.5, X[:3]), traced(4.0, X[3:6])
    assert first.digest == second.digest and floats == [2.5] and not first.opaque
    np.testing.assert_allclose(first.run(arrays, [7.0], 2.0), 14 + X[3:6].sum(), rtol=1e-6)


def test_a_function_without_its_closure_takes_other_constants():
    table = jnp.asarray(X[:3])
    opened, count, constants = jaxprs.without_closure(lambda x: (x * table,), table)
    assert count == 1 and len(constants) == 1
    np.testing.assert_array_equal(opened([jnp.ones(3, np.float32)], 2 * table)[0], 2 * table)
