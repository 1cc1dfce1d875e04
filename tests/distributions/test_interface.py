"""One interface: every law has every method, shows no others, and is indexed as an array."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxtrunc as jt
from tests.references.table import CASES
from tests.support import KEY, assert_follows

METHODS = {name for name in dir(jt.Distribution) if not name.startswith("_")}
HOOKS = {
    *("constraints", "normalized", "support", "log_density", "coordinate", "log_ratio", "peak"),
    *("integral", "mass_route", "reach"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_family_shows_its_methods_hooks_and_parameters_alone(name):
    law = getattr(jt, name)(*CASES[name][0][:-2])
    shown = {x for x in dir(law) if not x.startswith("_")} - METHODS - HOOKS - set(law.constraints)
    assert isinstance(law, jt.Distribution) and len(METHODS) == 24
    assert shown <= {"from_mean", "df", "concentration", "rate", "maximum"}


def test_a_family_answers_as_its_uncut_law(dtype):
    law, peer = jt.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)
    got = law.prob(1.0), law.sf(90.0), law.median(), law.stddev(), law.entropy(), law.mean(1.0)
    want = peer.pdf(1), peer.sf(90), peer.median(), peer.std(), peer.entropy(), peer.mean() - 1
    np.testing.assert_allclose(got, want, rtol=1e-10)
    assert law.sample_with_info(KEY, 3)[1].accepted.all()
    assert jt.Poisson(1.0).dtype == jt.Truncated(jt.Poisson(1.0)).dtype == np.int64


def test_a_users_tails_serve_the_cdf_and_a_shorter_support_drops_the_formulas():
    class Known(jt.Normal):
        def log_cdf(self, x):
            return jnp.log(0.25)

    assert Known().cdf(0.0) == pytest.approx(0.25)
    half = type("Half", (jt.Normal,), {"support": (0.0, np.inf)})()
    assert half.mean() == pytest.approx(stats.halfnorm.mean(), rel=1e-5)


@pytest.mark.parametrize("method", ["mode", "entropy"])
def test_what_a_law_lacks_is_refused_by_name(method):
    mixture = jt.TruncatedMixture([jt.Normal(), jt.Laplace()])
    for law in (mixture, jt.Truncated(mixture, 0.0), jt.Censored(jt.Normal(), 0.0)):
        with pytest.raises(NotImplementedError, match=f"has no {method}"):
            getattr(law, method)()


@pytest.mark.parametrize(
    "make",
    [
        jt.Truncated,
        jt.Censored,
        jt.Affine,
        lambda law: jt.Transformed(law, jnp.exp, jnp.log),
        lambda law: jt.TruncatedMixture([law]),
        lambda law: jt.TruncatedMixture.union(law, [(0, 1)]),
    ],
)
def test_a_censored_base_names_the_order_to_use(make):
    with pytest.raises(TypeError, match="censor last"):
        make(jt.Censored(jt.Normal(), 0.0))


def test_rows_of_a_censored_law(dtype):
    law, normal, inf = jt.Censored(jt.Normal(), -1.0, 2.0), stats.norm, np.inf
    low, high = [-1, 0.5, 2, -5, 0, -9, 3, -inf], [-1, 0.5, 2, 0, 7, -2, 4, inf]
    want = [normal.cdf(-1), normal.pdf(0.5), normal.sf(2), 0.5, 0.5, 0, 0, 1]
    np.testing.assert_allclose(np.exp(law.log_prob_between(low, high)), want, rtol=1e-12)
    strict = law.log_prob_between(above=[-1.0, 2.0, -3.0], below=[2.0, 3.0, -1.0])
    np.testing.assert_allclose(np.exp(strict), [normal.cdf(2) - normal.cdf(-1), 0, 0], rtol=1e-12)
    assert np.isnan(jax.jit(law.log_prob_between)(5.0, -5.0))
    counts = jt.Censored(jt.Geometric(0.5), 1, 3).log_prob_between([1, 2, 0, 1.2], [1, 9, 0, 1.8])
    np.testing.assert_allclose(np.exp(counts), [0.75, 0.25, 0, 0], rtol=1e-12)


def test_expectations_of_a_censored_law(dtype):
    def run(rate, low, high):
        return jt.Censored(jt.Exponential(rate), low, high).expect(jnp.log)

    def by_quadrature(rate, low, high):
        inner = integrate.quad(lambda x: np.log(x) * rate * np.exp(-rate * x), low, high)[0]
        ends = [(-np.expm1(-rate * low), low), (np.exp(-rate * high), high)]
        return inner + sum(mass * np.log(x) for mass, x in ends if mass)

    # log is infinite at a limit without weight, and the last law is a point.
    cases = np.array([[2, 0.5, 1.5], [1, 0, 1], [1, 0.5, np.inf], [1, 3, 3]])
    got, pull = jax.vjp(jax.jit(run), *cases.T)
    np.testing.assert_allclose(got, [by_quadrature(*case) for case in cases], rtol=1e-8)
    step = np.array([1e-4, 0, 0])
    want = [(by_quadrature(*x + step) - by_quadrature(*x - step)) / 2e-4 for x in cases]
    np.testing.assert_allclose(pull(np.ones(4))[0], want, rtol=1e-5, atol=1e-9)


def test_expectations_of_censored_counts_and_mixtures():
    law = jt.Censored(jt.Geometric(0.5), 1, np.array([2, 3]))
    np.testing.assert_allclose(law.expect(jnp.square), [1.75, 2.375], rtol=1e-5)
    mixture = jt.TruncatedMixture([jt.Uniform(0.0, 1.0), jt.Uniform(2.0, 4.0)])
    law = jt.Censored(mixture, high=np.array([3.0, -1.0]))
    np.testing.assert_allclose(law.expect(jnp.square), [1 / 6 + 19 / 12 + 9 / 4, 1], rtol=1e-4)
    np.testing.assert_allclose(law.mean(origin=1.0), [0.625, -2], rtol=1e-5)


COLUMN, ROW = np.array([[0.5], [1.0], [2.0]], np.float32), np.array([0.25, 1.5], np.float32)
THREE = np.array([0.0, 1.0, 3.0], np.float32)


def _bell(x, loc, data):
    return -((x - loc - data.mean()) ** 2) / 2


# Each has the batch shape (3, 2), and takes its two arrays in any shapes.
LAWS = {
    "family": lambda a, b: jt.Normal(a, b),
    "counts": lambda a, b: jt.Truncated(jt.Geometric(a / 4), jnp.asarray(b * 2, int)),
    "integers": lambda a, b: jt.Normal(jnp.asarray(a * 2, int) + jnp.asarray(b * 4, int)),
    "censored": lambda a, b: jt.Censored(jt.Truncated(jt.Normal(a), -1.0), high=b + 2),
    "mapped": lambda a, b: jt.Affine(jt.Truncated(jt.Normal(a), 0.0), b),
    "rounded": lambda a, b: jt.Rounded(jt.Truncated(jt.Normal(a), b)),
    "sum": lambda a, b: jt.Convolved(jt.Normal(a), jt.Truncated(jt.Normal(), b)),
    "list": lambda a, b: jt.TruncatedMixture([jt.Normal(a), jt.Laplace()], [1, 2], b),
    "batch": lambda a, b: jt.TruncatedMixture(jt.Normal(a[..., None] + THREE), THREE + 1, b),
    "union": lambda a, b: jt.TruncatedMixture.union(jt.Normal(a), [(None, -1.0), (b, None)]),
    "data": lambda a, b: jt.LogConcave(_bell, a + b, args=(THREE,)),
}
INDICES = [1, (-1, 0), (..., 1), (slice(1, None), None), ([2, 2, 0], -1), COLUMN + ROW > 2, []]


@pytest.mark.parametrize("name", LAWS)
def test_an_index_picks_what_it_would_of_an_array(name):
    law, wide = LAWS[name](COLUMN, ROW), np.broadcast_arrays(COLUMN, ROW)
    for index in INDICES:
        assert law[index].batch_shape == wide[0][index].shape
    index = np.array([2, 2, 0]), slice(None, None, -1)
    want = LAWS[name](*(x[index] for x in wide)).log_prob(3)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(law[index])).log_prob(3), want, 1e-5)

    traced = jax.jit(lambda rows: law[rows, ::-1].log_prob(3))(np.array([2, -1, -3, 3, -4]))
    np.testing.assert_allclose(traced[:3], want, rtol=1e-5)
    assert np.isnan(traced[3:]).all()


@pytest.mark.parametrize("name", [name for name in LAWS if name != "data"])
def test_a_broadcast_law_can_be_mapped_over_and_stacked(name):
    law = LAWS[name](COLUMN, ROW)
    want = np.broadcast_to(law.log_prob(3), (4, 3, 2))
    got = jax.lax.map(jax.vmap(lambda row: row.log_prob(3)), law.broadcast_to((4, 3, 2)))
    np.testing.assert_allclose(got, want, rtol=1e-5)
    stacked = jax.vmap(lambda a: LAWS[name](a, ROW))(COLUMN[:, 0])
    np.testing.assert_allclose(stacked[::-1].log_prob(3), want[0, ::-1], rtol=1e-5)


def test_shared_data_and_parameters_are_not_copied():
    assert LAWS["data"](COLUMN, ROW).broadcast_to((5, 3, 2)).args[0].shape == (3,)
    assert jt.Normal(THREE, 2.0)[[0, 0]].scale.shape == ()


def test_a_law_is_no_sequence():
    law = jt.Normal(THREE)
    for misuse in (len, list, lambda law: 1 in law):
        with pytest.raises(TypeError):
            misuse(law)
    for index in (3, -4, (0, 0), [0, 3], jnp.array([3]), 0.5):
        with pytest.raises(IndexError):
            law[index]
    with pytest.raises(ValueError, match="must broadcast"):
        law.broadcast_to(())


def test_particles_are_resampled_in_a_scan():
    def step(law, picks):
        return law[picks], None

    start = jt.Truncated(jt.Uniform(THREE, 9.0), high=THREE + 1).broadcast_to(3)
    law, _ = jax.lax.scan(step, start, jnp.array([[2, 2, 1], [0, 2, 2]]))
    assert_follows(law.sample(KEY, 30_000).ravel() - np.tile([3, 1, 1], 30_000), "uniform")


def test_boxes_are_indexed_and_mapped_over(dtype):
    low = np.array([[0.0, 0.0], [1.0, 2.0], [-1.0, 3.0]])
    boxes = jt.TruncatedMultivariateNormal(0.0, np.eye(2), low)
    want = stats.norm.logsf(low).sum(1)
    got = jax.jit(lambda rows: boxes[rows].log_mass())(np.array([2, 0, 5]))
    np.testing.assert_allclose(got, [want[2], want[0], np.nan], rtol=1e-10)
    rows = jax.lax.map(lambda box: box.low, boxes.broadcast_to(3))
    assert boxes[1].batch_shape == () and (rows == low).all()
