"""The scalar functions against mpmath, on both sides of each switch between formulas."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

from jaxtrunc._sampling.randomness import threefry
from jaxtrunc._special import elementary, kernels, logarithms, mills, stirling
from tests.support import both_precisions


def remainder(z):
    return mp.loggamma(z) - (z - 0.5) * mp.log(z) + z - mp.log(2 * mp.pi) / 2


FUNCTIONS = {
    "exp_excess": (
        elementary.exp_excess,
        lambda x: mp.expm1(x) - x,
        [-50, -1.001, -0.999, 1e-9, 0.999, 1.001, 20],
    ),
    "log1mexp": (elementary.log1mexp, lambda x: mp.log(1 - mp.exp(x)), [-1e-20, -0.69, -0.7, -30]),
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
    "log_quotient": (
        lambda x: logarithms.log_quotient(x, jnp.full_like(x, 2.0**-40), x - 2.0**-40),
        lambda x: mp.log(x * 2**40),
        [1e-30, 2.0**-40 * (1 + 2.0**-20), 1, 7e25, 8e25, 1e38],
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


def test_threefry_is_the_published_cipher():
    key, counter = np.random.default_rng(0).integers(2**32, size=(2, 2), dtype=np.uint32)
    np.testing.assert_array_equal(
        threefry(tuple(key), tuple(counter)), threefry_2x32(jnp.asarray(key), jnp.asarray(counter))
    )


def test_threefry_in_64_bits_gives_random123s_known_answer(dtype):
    zeros = (np.uint64(0), np.uint64(0))
    assert [int(x) for x in threefry(zeros, zeros)] == [0xC2B6E3A8C2C69865, 0x6F81ED42F350084D]
