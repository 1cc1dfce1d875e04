"""A user's own density: `LogConcave` and subclasses of `Family`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import integrate, special, stats

import jaxtrunc as jt
from tests.support import FALSE_ALARM, KEY, assert_follows, assert_has_pmf, chi_square

DRAWS = 100_000


def quad(function, low, high, points=None):
    return integrate.quad(function, low, high, points=points, epsabs=0, epsrel=1e-12, limit=200)[0]


def assert_has_density(draws, density, low, high):
    edges = np.linspace(low, high, 41)
    masses = np.cumsum([quad(density, *ends) for ends in zip(edges, edges[1:], strict=False)])
    assert chi_square(draws, edges[1:], masses / masses[-1]) > FALSE_ALARM


@pytest.mark.parametrize("method", ["auto", "devroye", "inverse"])
def test_von_mises(method, dtype):
    dist = jt.Truncated(jt.LogConcave(lambda x, kappa: kappa * jnp.cos(x), 2.0), -1.0, 1.0)
    draws = dist.sample(KEY, (5000 if method == "inverse" else DRAWS,), method=method)
    assert_has_density(draws, lambda x: np.exp(2 * np.cos(x)), -1, 1)


def test_values_with_kinks_off_the_peak(dtype):
    def log_density(x, xp=jnp):
        return -((x - 2) ** 2) / 2 - xp.abs(x) - 0.3 * xp.abs(x - 2.7)

    def integral(weight, low, high):
        return quad(lambda x: weight(x) * np.exp(log_density(x, np)), low, high, [0, 1.3, 2.7])

    total = integral(np.ones_like, -1, 20)
    got = jax.jit(lambda dist: (dist.log_prob(0.5), dist.cdf(3.0), dist.mean()))(
        jt.Truncated(jt.LogConcave(log_density), low=-1.0)
    )
    want = (
        log_density(0.5, np) - np.log(total),
        integral(np.ones_like, -1, 3) / total,
        integral(lambda x: x, -1, 20) / total,
    )
    np.testing.assert_allclose(got, want, rtol=1e-10)


def test_search_over_twelve_decades(dtype):
    """With a smooth peak, a cusp and a flat top, inside the interval and on its end."""
    grid = np.meshgrid([-1e6, 1e-6, 1e6], [1e-6, 1.0, 1e6], [0, 1, 2], [-np.inf, 3.0])
    loc, scale, kind, depth = (x.ravel() for x in grid)

    def log_density(x, loc, scale, kind):
        z = jnp.abs(x - loc) / scale
        return jnp.select([kind == 0, kind == 1], [-z * z / 2, -z], -jnp.maximum(z - 1, 0))

    dist = jt.Truncated(jt.LogConcave(log_density, loc, scale, kind), low=loc + depth * scale)
    draws, info = dist.sample_with_info(KEY, (20_000,), origin=loc)
    assert (20_000 / info.proposals.sum(0) > 0.6).all()

    def flat_sf(z):
        return np.where(
            np.abs(z) < 1,
            (2 - z) / 4,
            np.where(z > 0, 0, 1) + np.sign(z) * np.exp(1 - np.abs(z)) / 4,
        )

    for i, z in enumerate(np.asarray(draws).T / scale[:, None]):
        sf = [stats.norm.sf, stats.laplace.sf, flat_sf][kind[i]]
        assert_follows(1 - sf(z) / sf(np.array(depth[i])), "uniform")


def test_hypergeometric(dtype):
    def log_pmf(k, good, bad, drawn):
        return (
            -gammaln(k + 1)
            - gammaln(good - k + 1)
            - gammaln(drawn - k + 1)
            - gammaln(bad - drawn + k + 1)
        )

    base = jt.LogConcave(log_pmf, 300, 700, 200, support=(0, 200), discrete=True)
    k = np.arange(70, 201)
    assert_has_pmf(
        jt.Truncated(base, low=70).sample(KEY, (DRAWS,)), k, stats.hypergeom(1000, 300, 200).pmf(k)
    )


def test_conway_maxwell_poisson(dtype):
    base = jt.LogConcave(
        lambda k, rate, nu: k * jnp.log(rate) - nu * gammaln(k + 1),
        3.0,
        0.2,
        support=(0, None),
        discrete=True,
    )
    dist, k = jt.Truncated(base, low=1), np.arange(1, 2000)
    pmf = special.softmax(k * np.log(3) - 0.2 * special.gammaln(k + 1))
    assert_has_pmf(dist.sample(KEY, (DRAWS,)), k, pmf)
    np.testing.assert_allclose([dist.mean(), dist.cdf(250)], [pmf @ k, pmf[:250].sum()], rtol=1e-10)
    assert dist.median() == k[pmf.cumsum() >= 0.5][0]
    assert dist.mode() in (242, 243)  # 3**5 = 243 makes them a tie


def test_discrete_normal_of_either_sign():
    loc = np.array([-1e6, -3.4, 0.5, 250.0])
    base = jt.LogConcave(lambda k, loc: -(((k - loc) / 3) ** 2) / 2, loc, discrete=True)
    for draws, centre in zip(
        np.asarray(jt.Truncated(base).sample(KEY, (DRAWS,))).T, loc, strict=True
    ):
        k = int(centre) + np.arange(-30, 31)
        assert_has_pmf(draws, k, stats.norm.pdf(k, centre, 3))


def test_logistic_regression_conditional_under_vmap():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 60))
    y = rng.random((2, 60)) < special.expit(x)

    def log_density(beta, x, y, xp=jnp):
        return xp.sum(y * beta * x - xp.logaddexp(0, beta * x)) - beta**2 / 20

    def run(key, x, y):
        return jt.Truncated(jt.LogConcave(log_density, args=(x, y)), low=0.5).sample(key, (30_000,))

    for i, draws in enumerate(jax.jit(jax.vmap(run))(jax.random.split(KEY), x, y)):
        assert_has_density(
            draws, lambda beta, i=i: np.exp(log_density(beta, x[i], y[i], np)), 0.5, 5
        )


@pytest.mark.parametrize(
    ("log_density", "support", "coordinate", "law"),
    [
        (lambda x: -0.9 * jnp.log(x) - x, (0, None), "log", stats.gamma(0.1)),
        (lambda x: -jnp.log((x - 2) * (5 - x)) / 2, (2, 5), "logit", stats.arcsine(2, 3)),
        (lambda x: -jnp.log1p(x * x), (None, None), "asinh", stats.cauchy),
    ],
)
def test_coordinates(log_density, support, coordinate, law):
    base = jt.LogConcave(log_density, support=support, coordinate=coordinate)
    assert_follows(jt.Truncated(base).sample(KEY, (DRAWS,)), law.cdf)


def test_gradients_reach_params_args_and_closures(dtype):
    def log_prob(rates):
        base = jt.LogConcave(
            lambda x, a, data: -(a + data["b"] + rates[2]) * x, rates[0], args=({"b": rates[1]},)
        )
        dist = jt.Truncated(base, low=0.0)
        draw = dist.sample(KEY)
        return draw + dist.log_prob(1.0), draw

    slopes, draw = jax.jit(jax.grad(log_prob, has_aux=True))(jnp.array([1.0, 0.5, 2.5]))
    np.testing.assert_allclose(slopes, -draw / 4 + 1 / 4 - 1, rtol=1e-10)


def test_a_changed_closure_is_not_stale():
    data = np.zeros(2)

    def log_density(x):
        return -jnp.sum((x - data) ** 2)

    assert jt.LogConcave(log_density).mode() == 0
    data = np.full(2, 3.0)
    np.testing.assert_allclose(jt.LogConcave(log_density).mode(), 3, rtol=1e-6)


def faulty(x, kind):
    densities = [
        -x * x / 2,
        jnp.logaddexp(-((x - 6) ** 2) / 2, -((x + 6) ** 2) / 2),
        -2 * jnp.log1p(x * x / 3),
        jnp.where(
            x > 0,
            -1.5 * jnp.log(jnp.abs(x) + 1e-9) - 0.05 * (x - 1) ** 2 / (jnp.abs(x) + 1e-9),
            -jnp.inf,
        ),
        jnp.minimum(x, 0),
        x,
        jnp.where(x > 2, jnp.nan, -x * x / 2),
        -x * x / 2 - 1e7,
    ]
    return jnp.stack(densities)[kind]


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (1, "not log-concave near x ="),
        (2, "not log-concave"),
        (3, "not log-concave"),
        (4, "improper"),
        (5, "improper"),
        (6, "NaN"),
        (7, "rounding hides"),
    ],
)
def test_a_faulty_density_raises(kind, message):
    with pytest.raises(ValueError, match=message):
        jt.Truncated(jt.LogConcave(faulty, np.array(kind))).sample(KEY)


def test_a_faulty_density_fails_its_own_element_under_jit():
    draws, info = jax.jit(
        lambda kind: jt.Truncated(jt.LogConcave(faulty, kind)).sample_with_info(KEY, (20,))
    )(jnp.arange(8))
    assert info.accepted[:, 0].all() and not info.accepted[:, 1:].any()
    np.testing.assert_array_equal(np.isnan(draws), ~info.accepted)


def test_a_spike_between_the_probes_is_caught_by_a_proposal():
    base = jt.LogConcave(lambda x: -x * x / 2 + jnp.where(jnp.abs(x - 0.505) < 0.002, 1, 0))
    with pytest.raises(ValueError, match=r"not log-concave near x = 0\.50"):
        jt.Truncated(base).sample(KEY, (DRAWS,))


def test_a_wrong_mode_is_harmless():
    base = jt.LogConcave(lambda x, loc: -((x - loc) ** 2) / 2, 3.0, mode=lambda loc: -100 * loc)
    assert_follows(jt.Truncated(base).sample(KEY, (DRAWS,)), stats.norm(3).cdf)


def test_a_subclass_supplies_a_mode_and_a_closed_form(dtype):
    calls = []

    class Decay(jt.Family):
        support = (0.0, np.inf)

        def log_density(self, x):
            return -self.rate * x

        def mode(self):
            calls.append("mode")
            return jnp.zeros_like(self.rate)

        def integral(self, anchor, start, direction, length):
            calls.append("integral")
            return -jnp.expm1(-direction * self.rate * length) / (direction * self.rate)

    np.testing.assert_allclose(jt.Truncated(Decay(rate=2.0), low=3.0).log_sf(10.0), -14, 1e-12)
    assert set(calls) == {"mode", "integral"}


def test_a_subclass_that_changes_the_density_drops_the_shortcuts():
    class Tilted(jt.Normal):
        def log_density(self, x):
            return super().log_density(x) + 2 * x

    assert_follows(
        jt.Truncated(Tilted(), low=1.0).sample(KEY, (DRAWS,)), stats.truncnorm(-1, np.inf, 2).cdf
    )
    with pytest.raises(TypeError, match="must define log_density"):
        type("Wrong", (jt.Normal,), {"log_prob": lambda self, x: x})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"coordinate": "sqrt"}, "coordinate must be one of"),
        ({"coordinate": "log"}, "support must be finite"),
        ({"coordinate": "log", "discrete": True}, "must be 'identity'"),
        ({"support": (2, 1)}, "at most its upper end"),
        ({"args": (np.ones(3),)}, "must return one number"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        jt.LogConcave(lambda x, data=1.0: -x * data, **keywords)
