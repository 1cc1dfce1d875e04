"""Derivatives of a mode that is searched for, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrunc as jt
from tests.support import both_precisions

inf = np.inf


def gamma(x, a):
    return a**2 * jnp.log(x) - x


def peaked(x, a):
    return -2 * jnp.abs(x - (a**2 - 4)) - x**2 / 8


def stepped(x, a):
    return jnp.where(x < 1, a * x - 9, -(a**2) * x)


# The law at a, and the first two derivatives of its mode at a = 2.
CASES = {
    "smooth": (lambda a: jt.LogConcave(gamma, a, support=(0, inf)), 4, 2),
    "shared": (lambda a: jt.Density(gamma, args=(a,), support=(0, inf)), 4, 2),
    "on a bound": (lambda a: jt.Truncated(jt.LogConcave(gamma, a, support=(0, inf)), a**3), 12, 12),
    "on the support's end": (lambda a: jt.LogConcave(lambda x: -x, support=(a**2, inf)), 4, 2),
    "kink at 0": (lambda a: jt.LogConcave(peaked, a), 4, 2),
    "kink": (lambda a: jt.LogConcave(peaked, a + 0.25), 4.5, 2),
    "no curvature": (lambda a: jt.LogConcave(lambda x, a: -((x - a + 2) ** 4), a), 1, 0),
    "jump": (lambda a: jt.Density(stepped, a, breakpoints=(1.0,)), 0, 0),
    "mapped": (lambda a: jt.Transformed(jt.Normal(a - 1), jnp.exp, jnp.log), 1, 1),
}


@both_precisions
@pytest.mark.parametrize("case", CASES)
def test_first_and_second_derivatives(case, dtype):
    make, *want = CASES[case]
    found = jax.jit(jax.value_and_grad(jax.grad(lambda a: make(a).mode())))(2.0)
    np.testing.assert_allclose(found, want, rtol=100 * np.finfo(dtype).eps, atol=1e-12)


def test_a_batch_keeps_its_elements_apart(dtype, strict):
    def modes(a):
        base = jt.LogConcave(gamma, a, support=(0, inf))
        return jt.Truncated(base, np.array([0, 5.0, 0]), np.array([inf, inf, 1])).mode()

    np.testing.assert_allclose(jax.jit(jax.jacrev(modes))(2.0), [4, 0, 0])
