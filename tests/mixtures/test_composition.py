"""Mixtures as bases and components, and mixtures of one batched law, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtrunc as jt
from tests.references.budgets import equations
from tests.support import FALSE_ALARM, KEY, assert_has_pmf, chi_square

Mixture, union, pdf = jt.TruncatedMixture, jt.TruncatedMixture.union, stats.norm.pdf
LOCS, KINKS = np.linspace(-1, 3, 7), [0.25, 0.5, 1, 1.5, 2, 2.25, 2.5, 3, 4]
WEIGHTS = np.arange(1.0, 8)


def area(f, low=-15, high=15):
    low, high = float(low), float(high)
    points = [x for x in KINKS if low < x < high]
    return integrate.quad(f, low, high, points=points, epsabs=1e-13, epsrel=1e-12, limit=200)[0]


def cut(density, low, high):
    mass = area(density, low, high)
    return lambda x: density(x) * float(low <= x <= high) / mass


def pair(m, low=None, high=None):
    return Mixture([jt.Normal(m), jt.Logistic(2.0, 0.25)], [1, 3], low, high)


def pair_density(m):
    return lambda x: 0.25 * pdf(x, m) + 0.75 * stats.logistic.pdf(x, 2, 0.25)


def many_density(m):
    return lambda x: WEIGHTS @ pdf(x, LOCS + m)


def _bell(x, loc):
    return -((x - loc) ** 2) / 2


def _nested_density(m):
    inner = cut(pair_density(m), 1, 3)
    return cut(lambda x: 2 * inner(x) + pdf(x), 0.5, 4)


def _affine_density(m):
    inner = cut(pair_density(m), 0.5, 3)
    return cut(lambda y: inner(3.5 - y), 1, 4)


def _square_density(m):
    inner = cut(many_density(m), 0.5, 2)
    return cut(lambda y: inner(y**0.5) / y**0.5, 0.25, 4)


def _batch_of_mixtures_density(m):
    parts = [cut(pair_density(loc), 1, 3) for loc in (m, m + 1)]
    return cut(lambda x: parts[0](x) + 2 * parts[1](x), 1.5, 4)


GAPS = np.array([[2, 2.25], [np.inf, np.inf], [0.25, 1], [1, 1.5], [2.5, 3], [np.inf, np.inf]])


def in_gaps(density):
    return cut(lambda x: density(x) * ((GAPS[:, 0] <= x) & (x <= GAPS[:, 1])).any(), 0.25, 3)


# Each has one parameter: the law, and its density.
LAWS = {
    "cut twice": (
        lambda m: jt.Truncated(pair(m, 0.5), high=2.5),
        lambda m: cut(pair_density(m), 0.5, 2.5),
    ),
    "nested": (
        lambda m: Mixture([pair(m, 1.0, 3.0), jt.Normal()], [2, 1], 0.5, 4),
        _nested_density,
    ),
    "affine": (
        lambda m: jt.Truncated(jt.Affine(pair(m, 0.5, 3.0), 3.5, -1.0), 1.0, 4.0),
        _affine_density,
    ),
    "square": (
        lambda m: jt.Transformed(
            Mixture(jt.Normal(LOCS + m), WEIGHTS, 0.5, 2), jnp.square, jnp.sqrt
        ),
        _square_density,
    ),
    "batch": (
        lambda m: Mixture(jt.Normal(LOCS + m), WEIGHTS, 0.5, 4.0),
        lambda m: cut(many_density(m), 0.5, 4),
    ),
    "list": (
        lambda m: Mixture([jt.SkewNormal(x + m, 1.0, 0.0) for x in LOCS], WEIGHTS, 0.5, 4.0),
        lambda m: cut(many_density(m), 0.5, 4),
    ),
    "own densities": (
        lambda m: Mixture([jt.LogConcave(_bell, x + m) for x in LOCS], WEIGHTS, 0.5, 4.0),
        lambda m: cut(many_density(m), 0.5, 4),
    ),
    "batch of mixtures": (
        lambda m: Mixture(pair(m + np.arange(2.0), 1.0, 3.0), [1, 2], 1.5, 4.0),
        _batch_of_mixtures_density,
    ),
    "padded union": (lambda m: union(jt.Normal(m), GAPS), lambda m: in_gaps(lambda x: pdf(x, m))),
    "union of a mixture": (lambda m: union(pair(m), GAPS), lambda m: in_gaps(pair_density(m))),
}


@pytest.mark.parametrize("name", LAWS)
def test_values_draws_and_gradients(name, dtype, strict):
    (make, density), x = LAWS[name], np.array([1.2, 2.1, 2.4])

    @jax.jit
    def run(m):
        law = make(m)
        slope = jax.grad(lambda m: make(m).log_prob(2.1))(m)
        return law.prob(x), law.cdf(x), law.mean(), slope, law.sample(KEY, 50_000)

    prob, cdf, mean, slope, draws = run(0.5)
    exact, edges = density(0.5), np.linspace(0.3, 3.9, 19)
    np.testing.assert_allclose(prob, list(map(exact, x)), rtol=1e-9)
    np.testing.assert_allclose(cdf, [area(exact, 0.25, end) for end in x], rtol=1e-9)
    np.testing.assert_allclose(mean, area(lambda y: y * exact(y), 0.25, 4), rtol=1e-9)
    want = np.log(density(0.5001)(2.1) / density(0.4999)(2.1)) / 2e-4
    np.testing.assert_allclose(slope, want, rtol=1e-6)
    assert chi_square(draws, edges, [area(exact, 0.25, end) for end in edges]) > FALSE_ALARM


def test_the_other_methods_of_many_components(dtype, strict):
    make, density = LAWS["batch"]
    exact, other = density(0.5), density(0.0)

    @jax.jit
    def run(m):
        law = make(m)
        x, speed = jax.jvp(lambda m: make(m).isf(0.3), (m,), (1.0,))
        values = law.variance(), law.expect(jnp.log), law.log_prob_between(1.0, 2.0)
        return x, speed, (*values, jt.kl_divergence(law, make(0.0)), law.log_mass())

    x, speed, values = run(0.5)
    np.testing.assert_allclose(area(exact, x, 4), 0.3, rtol=1e-9)
    change = (area(density(0.5001), x, 4) - area(density(0.4999), x, 4)) / 2e-4
    np.testing.assert_allclose(speed, change / exact(x), rtol=1e-6)
    mean, *means = (
        area(lambda y, f=f: f(y) * exact(y), 0.5, 4)
        for f in (lambda y: y, np.square, np.log, lambda y: np.log(exact(y) / other(y)))
    )
    logs = np.log([area(exact, 1, 2), area(many_density(0.5), 0.5, 4) / WEIGHTS.sum()])
    want = means[0] - mean**2, means[1], logs[0], means[2], logs[1]
    np.testing.assert_allclose(values, want, rtol=1e-8)


def test_weights_keep_the_order_of_the_components(dtype):
    laws = [jt.Normal(x) if i % 3 else jt.Logistic(x) for i, x in enumerate(np.arange(9.0))]
    masses = [(stats.norm if i % 3 else stats.logistic).sf(2, i) for i in range(9)]
    masses.append(area(cut(pair_density(0.5), 1, 3), 2, 3))
    law = Mixture([*laws, pair(0.5, 1.0, 3.0)], np.arange(1, 11), low=2.0)
    want = np.arange(1, 11) * masses
    np.testing.assert_allclose(law.weights, want / want.sum(), rtol=1e-9)
    inner = jt.Truncated(pair(0.5, 1.0, 3.0), 2.0)
    np.testing.assert_allclose(np.exp(inner.log_mass()), masses[-1], rtol=1e-9)


def test_a_map_with_a_batch_of_its_own_and_a_component_that_is_cut_off():
    base = Mixture(jt.Uniform(np.array([0.0, 2.0, 8.0]), np.array([1.0, 6.0, 9.0])), high=4.0)
    law = jt.Affine(base, loc=np.array([0.0, 10.0]), scale=2.0)
    np.testing.assert_allclose(law.weights, [[2 / 3, 1 / 3, 0]] * 2, rtol=1e-6)
    np.testing.assert_allclose(law.mean(), [8 / 3, 38 / 3], rtol=1e-6)


def test_many_counts_and_a_traced_union_of_them():
    k, chances = np.arange(2, 200), np.linspace(0.2, 0.8, 7)
    law = Mixture(jt.Geometric(chances), WEIGHTS, low=2)
    assert_has_pmf(law.sample(KEY, 100_000), k, stats.geom.pmf(k[:, None] + 1, chances) @ WEIGHTS)
    pieces = jnp.array([[0, 0], [np.inf, np.inf], [2, 3], [np.inf, np.inf], [5, np.inf]])
    weights = jax.jit(lambda pieces: union(jt.Geometric(0.5), pieces).weights)(pieces)
    np.testing.assert_allclose(weights, np.array([16, 0, 6, 0, 1]) / 23, rtol=1e-6)


def test_concrete_bounds_that_miss_an_inner_mixture_raise():
    for base in (pair(0.0, 1.0, 3.0), union(jt.Normal(), [(0, 1), (9, 10)])):
        with pytest.raises(ValueError, match="outside the support of every component"):
            jt.Truncated(base, 4.0, 5.0)
    with pytest.raises(ValueError, match="last batch axis"):
        Mixture(jt.Normal())


@pytest.mark.parametrize(
    "make",
    [
        lambda x: Mixture(jt.Normal(x), low=0.0),
        lambda x: Mixture([jt.Normal(loc) for loc in x], low=0.0),
        lambda x: union(jt.Normal(), jnp.stack([x, x + 0.5], 1)),
    ],
    ids=["batch", "list", "union"],
)
def test_more_pieces_add_little_to_compile(make):
    def size(count):
        def run(x):
            return make(x).log_prob(1.0), make(x).sample(KEY), make(x).cdf(1.0)

        return equations(jax.make_jaxpr(run)(jnp.arange(count, dtype=float)))

    assert size(32) < 2 * size(8)  # a copy for each would make it 4
