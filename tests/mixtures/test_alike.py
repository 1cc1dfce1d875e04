"""Components of one form share their compiled code, and each keeps its own result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtrunc as jt
from tests.references.budgets import equations


@pytest.mark.parametrize("member", ["variance", "icdf"])
def test_more_components_of_one_family_add_little_to_compile(member):
    def size(count):
        def run(shape):
            law = jt.TruncatedMixture([jt.Gamma(shape + i) for i in range(count)], low=shape)
            return law.variance() if member == "variance" else law.icdf(0.5)

        return equations(jax.make_jaxpr(run)(1.0))

    assert size(6) < 1.5 * size(2)  # a copy for each would make it 3


def test_components_of_two_families_in_turn(dtype):
    weights, shapes, low = np.array([0.1, 0.2, 0.3, 0.4]), np.array([1.5, 0.8, 4.0, 2.5]), 0.75

    def members(shapes):
        laws = [jt.Weibull(1.0, x) if i % 2 else jt.Gamma(x) for i, x in enumerate(shapes)]
        law = jt.TruncatedMixture(laws, weights, low)
        return jnp.stack([law.cdf(2.0), law.mean(), law.variance(), law.expect(jnp.sqrt)])

    def by_quadrature(shapes):
        laws = [(stats.weibull_min if i % 2 else stats.gamma)(x) for i, x in enumerate(shapes)]

        def total(power, end=np.inf):
            def term(x):
                return x**power * (weights @ [law.pdf(x) for law in laws])

            return integrate.quad(term, low, end, epsabs=0, epsrel=1e-12)[0]

        below, first, second, root = np.divide([total(0, 2), *map(total, (1, 2, 0.5))], total(0))
        return np.array([below, first, second - first**2, root])

    got, pullback = jax.vjp(jax.jit(members), shapes)
    np.testing.assert_allclose(got, by_quadrature(shapes), rtol=1e-9)
    steps = 1e-4 * np.eye(4)
    slopes = [(by_quadrature(shapes + h) - by_quadrature(shapes - h)).sum() / 2e-4 for h in steps]
    np.testing.assert_allclose(pullback(np.ones(4))[0], slopes, rtol=1e-5)
