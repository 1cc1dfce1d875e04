"""The quadrature, the series and their derivatives, on functions that are no law."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxtrunc._numerics.gauss_panels import Layout, sum_panels
from jaxtrunc._numerics.leibniz import integral
from jaxtrunc._numerics.roots import bisect
from jaxtrunc._numerics.series import sum_by_ratios


def arctan(point):
    """The integral of a / (1 + a² t²) from 0 to b, whose poles lie at t = ±i / a."""
    a, b = point
    layout = Layout(jnp.zeros_like(b), b, False, [(jnp.zeros_like(b), 1 / a)])
    rule = Partial(sum_panels, layout)
    return integral(rule, lambda t: (a / (1 + (a * t) ** 2),), b, layout[:2])[0]


def test_three_orders_of_derivatives_in_a_parameter_and_an_end(dtype):
    def third(f):
        return jax.jacfwd(jax.hessian(f))

    point = np.array([0.7, 30.0])
    np.testing.assert_allclose(arctan(jnp.asarray(point)), math.atan(21), rtol=1e-14)
    want = third(lambda point: jnp.arctan(point[0] * point[1]))(point)
    np.testing.assert_allclose(jax.jit(third(arctan))(point), want, rtol=1e-9, atol=1e-13)


@pytest.fixture(params=["cpu", "default"])
def platform(request, monkeypatch):
    """Each rule in the CPU's layout, and in an accelerator's."""
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *given, **ways: ways[request.param](*given)
    )


def test_a_series_ends_at_its_last_term_or_when_the_rest_is_nothing(dtype, platform):
    """Upward its terms are 2**k / k!, and downward 2**-k."""
    lengths = jnp.array([0, 3, np.inf]), jnp.array([np.inf, 0, 2])
    sums, cut_short = sum_by_ratios(
        lambda sign, k: jnp.where(sign > 0, 2 / k, 0.5), lambda t: (t**0, t), lengths, 2, 2
    )
    np.testing.assert_allclose(sums[0], [1, 16 / 3, math.expm1(2) + 0.75], rtol=1e-15)
    np.testing.assert_allclose(sums[1], [-2, 10, 2 * math.exp(2) - 1], rtol=1e-14)
    assert not cut_short.any()


def test_a_series_that_does_not_end_says_so(dtype, platform):
    lengths = [jnp.array([np.inf, 5])]
    cut_short = sum_by_ratios(lambda _, k: 1.0, lambda t: (t**0,), lengths, 1, 2)[1]
    assert cut_short.tolist() == [True, False]


@pytest.mark.parametrize("limit", [np.inf, 1.0])
def test_bisection_spans_the_floats(limit, dtype, platform):
    rate = np.array([1e-300, 1, 1e300])
    ratio = bisect(lambda s: -rate * s, 3.0, jnp.full(3, limit)) / np.minimum(3 / rate, limit)
    assert (ratio >= 1).all() and (ratio < 1.01).all()
