"""The multivariate normal under bad input, JAX's transformations and NumPyro."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._multivariate import rejection
from jaxtrunc.numpyro import TruncatedMultivariateNormal
from tests.references.boxes import chain, one_factor
from tests.support import FALSE_ALARM, KEY, assert_lowers

INF, Law = np.inf, jt.TruncatedMultivariateNormal
EYE = np.eye(3, dtype=np.float32)
SPREAD = (EYE + 1) / 2
LAW = Law(0.0, SPREAD, low=0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Law(0.0), "exactly one of.*got none"),
        (lambda: Law(0.0, EYE, scale_tril=EYE), "got covariance_matrix and scale_tril"),
        (lambda: Law(0.0, np.ones(3)), "covariance_matrix must be a square"),
        (lambda: Law(0.0, np.tril(SPREAD)), "symmetric.*transpose"),
        (lambda: Law(0.0, [EYE, np.ones((3, 3))]), r"positive definite.*at index \(1,\)"),
        (lambda: Law(0.0, precision_matrix=-EYE), "precision_matrix.*positive diagonal"),
        (lambda: Law(0.0, scale_tril=SPREAD), "scale_tril must be lower triangular"),
        (lambda: Law(0.0, EYE * np.nan), "covariance_matrix must be finite"),
        (lambda: Law([0, INF, 0], EYE), "loc must be finite"),
        (lambda: Law([0, 0], EYE), "loc must.*3 entries"),
        (lambda: Law(np.zeros((2, 3)), [EYE] * 4), "broadcast"),
        (lambda: Law(0.0, EYE, [0, 2, 0], 1.0), "empty.*low=2.0, high=1.0"),
        (lambda: Law(0.0, EYE, high=-INF), "empty"),
        (lambda: Law(0.0, EYE, np.nan), "low must be a number"),
        (lambda: Law(0.0, EYE, 1.0, constraint_matrix=[[1, 2, 3], [-2, -4, -6]]), "is empty"),
        (lambda: jt.TruncatedMultivariateStudentT(0.0, 0.0, EYE), "df must be positive"),
        (lambda: jt.TruncatedMultivariateStudentT([1, 2], 0.0, [EYE] * 3), "broadcast"),
        (lambda: LAW.step(KEY, np.zeros(2)), "x must have 3 entries"),
        (lambda: Law(0.0, EYE, constraint_matrix=np.ones((2, 2))), "3 columns"),
        (lambda: Law(0.0, EYE, np.zeros(3), constraint_matrix=EYE[:2]), "low must.*2 entries"),
        (lambda: LAW.log_prob(np.zeros(2)), "x must have 3 entries"),
        (lambda: LAW.log_mass(points=0), "points must be an integer"),
        (lambda: LAW.sample(KEY, max_proposals=0), "max_proposals must be an integer"),
    ],
)
def test_concrete_invalid_input_is_named(call, message):
    for run in call, jax.jit(call):
        with pytest.raises(ValueError, match=message):
            run()


@pytest.mark.parametrize("everything", [False, True])
def test_traced_invalid_input_spoils_its_own_box(everything):
    spread, matrix = np.tile(SPREAD, (8, 1, 1)), np.tile(EYE[:2], (8, 1, 1))
    loc, low = np.zeros((8, 3), np.float32), np.zeros((8, 2), np.float32)
    spread[1, 0, 1], spread[2], loc[3, 2], low[4, 0] = 0.4, SPREAD - 0.6 * EYE, np.nan, INF
    matrix[5], matrix[6, 0, 0] = [[0.1, 0.2, 0.3], [-0.3, -0.6, -0.9]], np.nan
    bad = np.arange(8) % 7 > 0

    @jax.jit
    def run(loc, spread, low, matrix):
        def law(shared):
            return Law(loc + shared, shared * spread, low + shared, constraint_matrix=matrix)

        x, info = law(1.0).sample_with_info(KEY)
        results, slope = [x, *law(1.0).log_mass_with_error()], 0.0
        if everything:
            results += [law(1.0).covariance(), law(1.0).log_prob(jnp.full(3, -1.0))]
            results += law(1.0).weighted_sample(KEY)
            slope = jax.grad(lambda shared: jnp.where(bad, 0, law(shared).log_mass()).sum())(1.0)
        return results, info, slope

    results, info, slope = run(loc, spread, low, matrix)
    for result in results:
        assert (np.isnan(result).reshape(8, -1) == bad[:, None]).all()
    np.testing.assert_allclose(results[1][~bad], -np.log(3), rtol=1e-6)
    assert (info.accepted == ~bad).all() and (info.proposals[bad] == 0).all()
    assert abs(slope) < 1e-5  # an orthant's mass does not depend on the scale


def test_draws_refuse_a_gradient():
    with pytest.raises(TypeError, match="weighted_sample"):
        jax.grad(lambda loc: Law(loc, SPREAD).sample(KEY).sum())(0.0)


def test_draws_fail_and_say_so(monkeypatch):
    law = Law(0.0, *chain(30, 0.7, 2, INF)[:3])
    rate = float(law.sample_with_info(KEY, 100_000)[1].acceptance_rate)
    x, info = law.sample_with_info(KEY, 5000, max_proposals=3)
    assert (np.isnan(x) == ~info.accepted[:, None]).all()
    assert (info.proposals[~info.accepted] == 3).all() and info.proposals.min() == 1
    assert stats.binomtest(int((~info.accepted).sum()), 5000, (1 - rate) ** 3).pvalue > FALSE_ALARM

    monkeypatch.setattr(rejection, "DEFAULT_MAX_PROPOSALS", 12)
    with pytest.warns(RuntimeWarning, match="weighted_sample"):
        _, info = law.sample_with_info(KEY, 4999)  # a shape of its own, so that it compiles anew
    first = int(info.accepted.argmin())
    assert info.proposals[first] == 12 and not info.proposals[first + 1 :].any()


def test_elements_are_independent_and_a_law_is_a_value():
    locs, keys = np.linspace(-2, 2, 15, dtype=np.float32).reshape(5, 3), jax.random.split(KEY, 3)
    lows = np.array([[0.0], [1.0]], np.float32)

    def make(loc):
        return Law(loc, SPREAD, lows)

    law = pickle.loads(pickle.dumps(jax.vmap(make)(locs)))
    assert law.batch_shape == (5, 2) and law.event_shape == (3,)
    masses = jax.vmap(lambda loc: make(loc).log_mass())(locs)
    np.testing.assert_allclose(law.log_mass(), masses, rtol=1e-5, atol=1e-6)
    x = law.sample(keys[1], 7)
    np.testing.assert_allclose(law.sample(keys[1], 3000)[:7], x, atol=1e-5)
    np.testing.assert_allclose(jax.vmap(lambda key: law.sample(key, 7))(keys)[1], x, atol=1e-5)
    locs[0] -= 50
    np.testing.assert_array_equal(jax.vmap(make)(locs).sample(keys[1], 7)[:, 1:], x[:, 1:])


def test_empty_shapes():
    def run(loc, count):
        law = Law(loc, SPREAD, 0.0)
        return law.sample(KEY, count), law.log_mass()

    for batch, count in (0, 2), (2, 0):
        x, value = jax.jit(run, static_argnums=1)(np.zeros((batch, 3), np.float32), count)
        assert x.shape == (count, batch, 3) and value.shape == (batch,)


@pytest.mark.parametrize(("boxes", "points"), [(100_000, 1024), (1000, 2**20)])
@pytest.mark.cpu_layout
def test_memory_is_bounded(boxes, points):
    def total(loc, spread):
        return Law(loc, spread, 0.0).log_mass(points=points).sum()

    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(boxes, 10), (10, 10)])
    usage = jax.jit(jax.grad(total, (0, 1))).lower(*shapes).compile().memory_analysis()
    assert usage.temp_size_in_bytes < 50e6  # all the points would take over 4 GB


@pytest.mark.parametrize("size", [2, 3])
def test_lowers_for_accelerators(size):
    def run(loc):
        def law(loc):
            return Law(loc, SPREAD, 0.0, constraint_matrix=EYE[:size])

        x = law(loc).sample(KEY)
        return jax.grad(lambda loc: law(loc).log_prob(x).sum())(loc), law(loc).covariance()

    assert_lowers(run, np.float32, np.zeros((2, 3), np.float32), kernels=True)


def test_as_a_prior_under_nuts():
    """With 1,000 effective draws the limit is over 6 standard errors."""
    case = one_factor([0.8, 0.7, -0.6], [1, 0, -INF], [INF, 1, INF])

    def model():
        with numpyro.plate("copies", 2):
            numpyro.sample("x", TruncatedMultivariateNormal(0.0, *case[:3]))

    chain = MCMC(NUTS(model), num_warmup=500, num_samples=5000, progress_bar=False)
    chain.run(KEY)
    for x in chain.get_samples()["x"], Predictive(model, num_samples=5000)(KEY)["x"]:
        assert x.shape == (5000, 2, 3)
        assert (np.abs(x.mean(0) - case.mean) < 0.2 * case.variance**0.5).all()


def test_as_a_likelihood_under_scan():
    seen = np.array([[0.5, 1, 2], [3, 0.1, 1]], np.float32)

    def model(scale):
        def step(scale, y):
            numpyro.sample("y", TruncatedMultivariateNormal(0.0, scale * SPREAD, 0.0), obs=y)
            return 2 * scale, None

        scan(step, scale, jnp.asarray(seen))

    rows = (stats.multivariate_normal(cov=(i + 1) * SPREAD).logpdf(y) for i, y in enumerate(seen))
    got = jax.jit(lambda scale: log_density(model, (scale,), {}, {})[0])(1.0)
    np.testing.assert_allclose(got, sum(rows) + 2 * np.log(4), rtol=1e-5)


@pytest.mark.parametrize(
    ("size", "member"),
    [
        (3, lambda law: law.log_mass()),
        *(
            (size, member)
            for size in (2, 6)
            for member in (
                lambda law: law.covariance() + law.mean(),
                lambda law: law.log_prob(jnp.ones(law.event_shape)),
                lambda law: law.weighted_sample(KEY, 5)[0],
            )
        ),
    ],
)
@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_keep_matrix_products_exact(size, member, order):
    """Unasked, a GPU multiplies in TF32 and a TPU in bfloat16."""

    def total(spread):
        options = {"precision_matrix": spread, "constraint_matrix": jnp.eye(size, size + 1)}
        return member(jt.TruncatedMultivariateNormal(0.0, low=0.5, **options)).sum()

    slope = jax.grad(total) if order == 1 else jax.hessian(total)
    text = jax.jit(slope).trace(jnp.eye(size + 1) + 1).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.cpu_layout
@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
def test_a_sample_too_large_for_memory_fails_at_once():
    code = """
import resource, numpy, jax, jaxtrunc as jt
law = jt.TruncatedMultivariateNormal(0.0, numpy.eye(10) + 1, low=0.0)
resource.setrlimit(resource.RLIMIT_AS, (2**34, 2**34))
law.sample(jax.random.key(0), 2**30)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200)
    assert "Out of memory" in run.stderr
