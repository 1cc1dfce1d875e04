"""The scalar functions against mpmath, on both sides of each switch between formulas."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from jaxtrunc._sampling.randomness import threefry
from jaxtrunc._special import counts, elementary, kernels, logarithms, mills, stirling
from jaxtrunc._special.normal_quantile import normal_quantile
from tests.support import both_precisions


def remainder(z):
    return mp.loggamma(z) - (z - 0.5) * mp.log(z) + z - mp.log(2 * mp.pi) / 2


FUNCTIONS = {
    "exp_excess": (
        elementary.exp_excess,
        lambda x: mp.expm1(x) - x,
        [-50, -1.001, -0.999, 1e-9, 0.999, 1.001, 20],
    ),
    "remainder": (stirling.remainder_any, remainder, [1e-20, 1e-3, 0.999, 1, 1.001, 3.3, 50, 1e9]),
    "excess": (
        mills.excess,
        lambda z: mp.npdf(z) / mp.ncdf(-z) - z,
        [0, 0.3, 4, 9.3, 26.6, 1e4, 1e15],
    ),
    "decay": (
        lambda rate: elementary.decay_integral(rate, jnp.ones_like(rate)),
        lambda rate: -mp.expm1(-rate) / rate,
        [1e-20, 0.499, 0.501, 80],
    ),
    "cumulant": (
        lambda t: kernels.bernoulli_cumulant(jnp.full_like(t, 0.25), jnp.full_like(t, 0.75), t),
        lambda t: mp.log(0.75 * mp.exp(-t / 4) + mp.exp(0.75 * t) / 4),
        [-3000, -2800, -360, -340, -1e-6, 2, 116, 118, 944, 946],
    ),
    "lost_share": (
        elementary.lost_share,
        lambda x: -mp.expm1(-x),
        [-3, -0.499, 1e-30, 0.499, 0.501, 99],
    ),
    "log_excess": (
        lambda x: logarithms.log_and_excess(x, jnp.full_like(x, 1.5), x - 1.5)[1],
        lambda x: x / 1.5 - 1 - mp.log(x / 1.5),
        [1e-30, 0.99, 1.01, 1.5 + 2.0**-20, 1.99, 2.01, 1e30],
    ),
    "log_of_the_largest": (
        lambda x: logarithms.log_quotient(x, jnp.full_like(x, 2.0**127), x - 2.0**127),
        lambda x: mp.log(x / mp.mpf(2) ** 127),
        [1.2e-38, 1e38, 1.7e38, 3.4e38],
    ),
    "log_quotient": (
        lambda x: logarithms.log_quotient(x, jnp.full_like(x, 2.0**-40), x - 2.0**-40),
        lambda x: mp.log(x * 2**40),
        [1e-30, 2.0**-40 * (1 + 2.0**-20), 1, 7e25, 8e25, 1e38],
    ),
    "log_quotient at its switches": (
        lambda x: logarithms.log_quotient(x, jnp.full_like(x, 2.0**59), x - 2.0**59),
        lambda x: mp.log(x / 2**59),
        [1e-37, *(2.0**59 * np.array([0.7499, 0.75, 1 + 2.0**-20, 1.4997, 1.4998, 1.5])), 3e38],
    ),
}


@both_precisions
@pytest.mark.parametrize("name", FUNCTIONS)
def test_within_16_epsilons(name, dtype):
    function, exact, points = FUNCTIONS[name]
    points = np.array(points, dtype)
    with mp.workdps(80):
        want = [float(exact(mp.mpf(float(x)))) for x in points]
    np.testing.assert_allclose(jax.jit(function)(points), want, rtol=16 * np.finfo(dtype).eps)


@both_precisions
def test_the_normal_quantile_is_within_16_epsilons(dtype):
    """The step from z to where the tail has fallen to a share q, which is exact in the type."""
    z, q = np.meshgrid(
        [0, 0.3, 2, 30, 80, 1.9e4, 2.1e4, 5e6, 1e15], [1 - 2**-20, 0.75, 0.25, 2**-60]
    )
    z, q = z.ravel().astype(dtype), q.ravel().astype(dtype)
    span = mills.Span(z, np.full_like(z, np.inf), np.zeros_like(z))

    def step(z, q):
        def miss(t):
            return mp.log(mp.ncdf(-z - t / (z + 1)) / mp.ncdf(-z) / q)

        return mp.findroot(miss, -mp.log(q), tol=1e-60) / (z + 1)

    with mp.workdps(120):
        want = [float(step(mp.mpf(float(a)), mp.mpf(float(b)))) for a, b in zip(z, q, strict=True)]
    got = jax.jit(normal_quantile)(span, 1 - q, q)[1]
    np.testing.assert_allclose(got, want, rtol=16 * np.finfo(dtype).eps)


def test_threefry_is_the_published_cipher():
    key, counter = np.random.default_rng(0).integers(2**32, size=(2, 2), dtype=np.uint32)
    np.testing.assert_array_equal(
        threefry(tuple(key), tuple(counter)), threefry_2x32(jnp.asarray(key), jnp.asarray(counter))
    )


def test_threefry_in_64_bits_gives_random123s_known_answer(dtype):
    zeros = (np.uint64(0), np.uint64(0))
    assert [int(x) for x in threefry(zeros, zeros)] == [0xC2B6E3A8C2C69865, 0x6F81ED42F350084D]


def test_sums_of_counts_saturate():
    top = np.iinfo(np.int32).max
    a, b = np.meshgrid([-top + 1, -7, 0, 7, top - 1], [-top, -top + 1, -2, 0, 2, top - 1, top])
    got = counts.add(*(jnp.asarray(x, np.int32) for x in (a, b)))
    np.testing.assert_array_equal(got, np.clip(a + b, -top, top))
