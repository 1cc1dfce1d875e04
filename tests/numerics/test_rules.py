"""The quadrature, the series and their derivatives, on functions that are no law."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxtrunc._numerics.gauss_panels import Layout, sum_panels
from jaxtrunc._numerics.leibniz import integral
from jaxtrunc._numerics.searches import bisect
from jaxtrunc._numerics.series import extent_of_ratios, sum_by_ratios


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


def test_an_extent_is_deep_enough_and_about_twice_that_at_most():
    """Shares that stay, grow from 0, level off, grow toward a pole, and shrink."""
    rows = [(1, 0, 99, 0), (0, 1, 1e6, 0), (0, 1e-3, 900, 1), (5, 0.1, 1e5, -0.9), (1, 1e-3, 9, 1)]
    extents = extent_of_ratios(*np.array(rows, np.float32).T, 19.0)
    for (a, b, c, d), extent in zip(rows, extents.tolist(), strict=True):
        steps = np.arange(math.ceil(extent))
        assert 19 <= -np.log1p(-(a + b * steps) / (c + d * steps)).sum() < 2.1 * 19


def test_an_extent_survives_a_share_near_the_least_float():
    extent = extent_of_ratios(*np.float32([2e-27, 2e-36, 1e9, 1]), 19.0)
    np.testing.assert_allclose(extent, 19 / 2e-36, rtol=1e-6)


@pytest.mark.parametrize("limit", [np.inf, 1.0])
def test_bisection_spans_the_floats(limit, dtype, platform):
    rate = np.array([1e-300, 1, 1e300])
    ratio = bisect(lambda s: -rate * s, 3.0, jnp.full(3, limit)) / np.minimum(3 / rate, limit)
    assert (ratio >= 1).all() and (ratio < 1.01).all()
