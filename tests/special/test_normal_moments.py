"""A cut normal's closed variance, entropy and divergence, around each change of method."""

import itertools

import jax
import mpmath as mp
import numpy as np

import jaxtrunc as jt
from tests.support import both_precisions

STARTS = -30, -3, -1.5, -1, -0.25, 0, 0.5, 1.25, 3, 10, 1000
WIDTHS = 2**-10, 0.125, 0.25, 0.75, 1.9375, 2.0625, 3, 8, np.inf
LOW, WIDTH = np.array(list(itertools.product(STARTS, WIDTHS))).T


def exact(loc, scale, low, high):
    """The variance, the entropy, and the divergence from N(1, 2) on x >= -40."""
    a, b = (low - loc) / scale, (high - loc) / scale
    mass = mp.ncdf(-a) - mp.ncdf(-b) if a > 0 else mp.ncdf(b) - mp.ncdf(a)
    mean = (mp.npdf(a) - mp.npdf(b)) / mass
    square = 1 + (a * mp.npdf(a) - (b * mp.npdf(b) if b < mp.inf else 0)) / mass
    variance = scale**2 * (square - mean**2)
    entropy = mp.log(mp.sqrt(2 * mp.pi) * scale * mass) + square / 2
    cross = (
        mp.log(mp.sqrt(8 * mp.pi) * mp.ncdf(20.5)) + (variance + (loc + scale * mean - 1) ** 2) / 8
    )
    return variance, entropy, cross - entropy


@both_precisions
def test_values_and_slopes(dtype, strict):
    def ours(loc, scale):
        law = jt.Truncated(jt.Normal(loc, scale), LOW.astype(dtype), (LOW + WIDTH).astype(dtype))
        return (
            law.variance(),
            law.entropy(),
            jt.kl_divergence(law, jt.Truncated(jt.Normal(1.0, 2.0), -40.0)),
        )

    point = dtype.type(0), dtype.type(1)
    values, slopes = jax.jit(lambda *x: (ours(*x), jax.jacfwd(ours, (0, 1))(*x)))(*point)
    with mp.workdps(80):
        step, ends = (
            mp.mpf(10) ** -25,
            [(mp.mpf(a), mp.mpf(a + w)) for a, w in zip(LOW, WIDTH, strict=True)],
        )
        want, *moved = (
            np.array([exact(*at, *pair) for pair in ends]).T
            for at in ((0, 1), (step, 1), (0, 1 + step))
        )
        changes = np.array([(x - want) / step for x in moved], float).swapaxes(0, 1)
    want, eps = want.astype(float), np.finfo(dtype).eps
    size = np.maximum(np.abs(want), [[0], [1], [1]])
    assert (np.abs(np.array(values) - want) < 64 * eps * size).all()
    assert (
        np.abs(np.array(slopes) - changes) < 512 * eps * (size[:, None] + np.abs(changes))
    ).all()
