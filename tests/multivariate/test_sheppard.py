"""A batch of pairs, in which the ordinary ones take a short formula and the others do not."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._multivariate import sheppard
from tests.references.boxes import pair, pair_slopes
from tests.support import both_precisions

INF, TOLERANCE = np.inf, {"float32": 2e-5, "float64": 1e-12}
ORDINARY = [
    (0.5, (0, 0), (INF, INF)),
    (-0.9375, (-1, -INF), (2, 0.5)),
    (0.9375, (3, 4), (INF, 6)),
    (0.25, (-INF, -INF), (INF, 1)),
]
HARD = [
    (-0.75, (2, 2), (INF, INF)),  # its terms cancel
    (0.5, (30, 31), (INF, INF)),
    (0.998046875, (0, 0), (1, INF)),
    (0.5, (3, 0), (3 + 2**-12, INF)),
]


def law(rho, low, high):
    return jt.TruncatedMultivariateNormal(
        0.0, jnp.where(np.eye(2, dtype=bool)[None], 1, rho[:, None, None]), low, high
    )


@both_precisions
def test_masses_slopes_and_densities(dtype, strict):
    cases = ORDINARY + HARD
    given = [np.array(column * 5, dtype) for column in zip(*cases, strict=True)]
    hard = jax.jit(lambda *x: sheppard._log_mass(law(*x)._region.boxes())[1])(*given)
    np.testing.assert_array_equal(hard[:8], np.arange(8) >= 4)

    def total(*given):
        each = law(*given).log_mass()
        return each.sum(), each

    slopes, got = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(*given)
    want, tolerance = np.array([pair(*case).log_mass for case in cases]), TOLERANCE[dtype.name]
    np.testing.assert_allclose(got, np.tile(want, 5), tolerance, tolerance)
    for case, log_mass, own in zip(cases[:6], want, np.column_stack(slopes), strict=False):
        exact, sizes = pair_slopes(*case, log_mass)
        assert (np.abs(own - exact) <= 50 * tolerance * sizes + 1e-30).all()

    x = np.clip(0.5, given[1], given[2])
    whole = [
        stats.multivariate_normal.logpdf(y, cov=[[1, case[0]], [case[0], 1]])
        for y, case in zip(x.astype(float), cases, strict=False)
    ]
    got = law(*given).log_prob(x)[:8]
    assert (np.abs(got - (whole - want)) < 10 * tolerance * (1 + np.abs(want))).all()


def test_second_derivative_and_an_invalid_box(dtype):
    def log_mass(rho):
        return law(rho[None], 0.0, None).log_mass()[0]

    mass, root = 0.25 + np.arcsin(0.6) / (2 * np.pi), 0.8
    slope = 1 / (2 * np.pi * root * mass)
    got = jax.jit(jax.grad(jax.grad(log_mass)))(0.6)
    np.testing.assert_allclose(got, slope * (0.6 / root**2 - slope), rtol=1e-12)
    both = jax.jit(jax.vmap(log_mass))(jnp.array([0.6, 1.5]))
    np.testing.assert_allclose(both, [np.log(mass), np.nan], rtol=1e-12)
