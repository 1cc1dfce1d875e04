"""Each family's own routes against the quadrature, and who inherits them.

The laws are random, from slivers to half-lines and from the peak to far out, so they lie on both
sides of every switch within a route. The quadrature has none of those switches. So values and
gradients that agree with it everywhere cannot jump.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._core.contract import Hooks
from tests.references.random_laws import random_law
from tests.references.table import CASES, COUNTS
from tests.support import each_family

ROUTES = (
    "mass_route",
    "_tails_route",
    "_quantile_route",
    "_mean_route",
    "_moments_route",
    "_singularities",
    "_recurrence",
)
LEVELS = np.array([1e-4, 0.3, 0.6, 0.999])[:, None]
LAWS = 400
VALUES = {"float32": 1e-5, "float64": 1e-11}
SLOPES = {"float32": 3e-3, "float64": 1e-7}


def by_quadrature(family):
    kind = getattr(jt, family)
    hooks = {hook: getattr(Hooks, hook) for hook in (*ROUTES, "integral")}
    return type(family, (kind,), hooks)


def random_inputs(family, dtype):
    """The parameters and bounds. A third of the intervals are narrowed, by up to six decades."""
    rng = np.random.default_rng(list(CASES).index(family))
    law = random_law(family, rng, dtype, LAWS)
    low, high = np.asarray(law.low), np.asarray(law.high)
    if family in ("GeneralizedPareto", "GeneralizedExtremeValue"):
        # Their ends round, so in another precision those would be bounds.
        whole = jt.Truncated(law.base)
        low, high = (
            np.where(low == whole.low, -np.inf, low),
            np.where(high == whole.high, np.inf, high),
        )
    middle, upper = np.asarray(law.icdf(np.array([[0.4], [0.9]], dtype)), float)
    with np.errstate(all="ignore"):
        width = (upper - middle) * 10 ** rng.uniform(-6, 0, LAWS)
        start, stop = (
            x.astype(low.dtype) for x in (middle - width * rng.random(LAWS), middle + width)
        )
    narrowed = (rng.random(LAWS) < 1 / 3) & (low < start) & (start < stop) & (stop < high)
    narrowed &= np.abs(width) > 1e-25
    ends = np.where(narrowed, start, low), np.where(narrowed, stop, high)
    return [*(np.asarray(x) for x in law.base._parameters().values()), *ends]


def build(kind, inputs):
    return jt.Truncated(kind(*inputs[:-2]), *inputs[-2:])


def describe(kind, inputs, x):
    """Values, and the derivatives of `log_prob` at each x in each real input."""
    law = build(kind, inputs)
    values = {name: getattr(law, name)(x) for name in ("log_prob", "log_cdf", "log_sf")}
    values |= {"log_mass": law.log_mass(), "mean": law.mean(x[1]), "stddev": law.stddev()}
    whole = (
        law.base
        if object.__new__(kind)._supplies("_singularities")
        or object.__new__(kind)._supplies("_recurrence")
        else jt.Truncated(law.base)
    )
    values |= {"own log_cdf": whole.log_cdf(x), "own log_sf": whole.log_sf(x)}
    spread_out = [jnp.broadcast_to(value, x.shape) for value in inputs]
    slopes = jax.grad(lambda v: build(kind, v).log_prob(x).sum(), allow_int=True)(spread_out)
    real = [i for i, value in enumerate(inputs) if jnp.issubdtype(value.dtype, jnp.floating)]
    return values | {f"slope {i}": slopes[i] for i in real}


def _change(new, old):
    return np.where(new == old, 0, np.abs(new - old))


@np.errstate(all="ignore")
def route_errors(family, dtype):
    """Errors over their scale, beyond what 4 ulp in each parameter do to the quadrature."""
    kind, inputs, eps = (
        getattr(jt, family),
        random_inputs(family, dtype),
        float(np.finfo(dtype).eps),
    )
    x = np.asarray(build(kind, inputs).icdf(LEVELS.astype(dtype)))
    got = jax.device_get(jax.jit(functools.partial(describe, kind))(inputs, x))

    def widened(value):
        if value.dtype.kind == "f":
            return value.astype(float)
        return np.where(value == np.iinfo(value.dtype).max, np.iinfo(int).max, value.astype(int))

    with jax.enable_x64(True):
        reference = jax.jit(functools.partial(describe, by_quadrature(family)))
        wide, at = list(map(widened, inputs)), widened(x)
        want = jax.device_get(reference(wide, at))
        slack = dict.fromkeys(want, 0)
        for i, value in enumerate(wide[:-2]):
            if value.dtype.kind == "f":
                moved = reference([*wide[:i], value * (1 + 4 * eps), *wide[i + 1 :]], at)
                slack = {name: slack[name] + _change(moved[name], want[name]) for name in want}

    # Left out: quantiles that the type cannot hold, and laws that its floats cannot resolve.
    limit = np.iinfo(x.dtype).max if family in COUNTS else np.finfo(dtype).max ** 0.5
    held = ((np.abs(at) < limit) & ((np.abs(at) > 1 / limit) | (family in COUNTS))).all(0)
    held &= np.isfinite(want["log_prob"]).all(0) & (slack["log_prob"] < 0.01).all(0)
    assert held.mean() > 0.4
    errors = {}
    for name, value in want.items():
        size = np.maximum(np.abs(value), 1)
        if name in ("mean", "stddev"):
            size = np.abs(value) + np.fmin(want["stddev"], np.abs(want["mean"]) + at[3] - at[0])
            size += 0.01 * np.abs(at[1]) * (family not in COUNTS) + 1e-15  # an ulp of the anchor
        elif name.startswith("slope"):
            i = int(name[-1])
            step = (
                at[3] - at[0]
                if i >= len(wide) - 2
                else np.abs(wide[i]) + (wide[1] if i == 0 and "loc" in kind.constraints else 0)
            )
            size = np.abs(value).max(0) + 1 / step
        error = np.maximum(np.abs(got[name] - value) - slack[name], 0) / size
        same = (got[name] == value.astype(dtype)) | (np.isnan(value) & np.isnan(got[name]))
        errors[name] = np.where(same | ~held, 0, np.nan_to_num(error, nan=np.inf))

    # A quantile must have its level between the quadrature's cdf there and a step before.
    lower = LEVELS < 0.5
    tail = np.exp(np.where(lower, want["log_cdf"], want["log_sf"]))
    level = np.where(lower, LEVELS.astype(dtype), 1 - LEVELS.astype(dtype))
    step = np.exp(want["log_prob"]) * (1 if family in COUNTS else 4 * eps * np.abs(at))
    allowed = 2 * step + tail * np.where(
        tail > 0, np.where(lower, slack["log_cdf"], slack["log_sf"]), 0
    )
    miss = np.maximum(np.abs(tail - level) - allowed, 0) / (level * (1 - np.log(level)))
    errors["icdf"] = np.where(held, np.nan_to_num(miss, nan=np.inf), 0)
    return errors, inputs


# The quadrature is for log-concave counts. `test_power_laws` holds Zipf's sums against mpmath.
@each_family([name for name in CASES if name != "Zipf"])
def test_routes_agree_with_the_quadrature(family, dtype):
    errors, inputs = route_errors(family, dtype)
    for name, error in errors.items():
        index = np.unravel_index(np.argmax(error), error.shape)
        tolerance = (SLOPES if name.startswith("slope") else VALUES)[dtype.name]
        assert error[index] < tolerance, (name, index, [x[index[-1]] for x in inputs])


@pytest.mark.parametrize("family", CASES)
def test_no_built_in_family_runs_the_quadrature(family, monkeypatch):
    for name in ("_integrate", "_add_up"):
        monkeypatch.delattr(f"jaxtrunc._integrators.quadrature.{name}")
    # A new class, so that no earlier trace is reused.
    kind = type(family, (getattr(jt, family),), {})
    law = jt.Truncated(kind(*CASES[family][0][:-2]), low=0)
    assert jax.eval_shape(lambda law: (law.log_cdf(1), law.variance()), law)[0].shape == ()


class Tilt:
    def log_density(self, x):
        return -((x - 3) ** 2) / 2


class Shifted(jt.Normal):
    def _standardize(self, x):
        return super()._standardize(x) - 3


class Decay(jt.Family):
    support = (0.0, np.inf)

    def log_density(self, x):
        return -self.rate * x

    def mass_route(self, low, high):
        size = -jnp.expm1(-self.rate * jnp.where(high < np.inf, high - low, 0))
        size = jnp.where(high < np.inf, size, 1) / self.rate
        return jt.Mass(-self.rate * low, size, lambda x: -self.rate * (x - low))


@pytest.mark.parametrize(
    "kind",
    [
        type("ByMixin", (Tilt, jt.Normal), {}),
        type("OfAUser", (Tilt, Decay), {}),
        type("OwnRatio", (jt.Gamma,), {"log_ratio": lambda self, anchor: lambda t: -t}),
        type("OwnIntegral", (jt.Poisson,), {"integral": lambda self, *_: None}),
        Shifted,
    ],
)
def test_a_subclass_that_changes_the_law_has_no_route(kind):
    assert not any(object.__new__(kind)._supplies(hook) for hook in ROUTES)


def test_a_density_from_a_mixin_is_the_one_used(dtype):
    law = jt.Truncated(type("ByMixin", (Tilt, jt.Normal), {})(), low=1.0)
    np.testing.assert_allclose(law.log_prob(2.0), stats.truncnorm(-2, np.inf, 3).logpdf(2), 1e-10)


def test_a_subclass_on_another_support_is_normalised_anew(dtype):
    half = type("Half", (jt.Normal,), {"support": (0.0, np.inf)})()
    np.testing.assert_allclose(half.log_sf(1.0), stats.halfnorm.logsf(1), rtol=1e-12)
    np.testing.assert_allclose(half.log_prob(1.0), stats.halfnorm.logpdf(1), rtol=1e-12)


def test_a_count_law_on_a_shorter_support_is_normalised_anew(dtype):
    few = type("Few", (jt.Poisson,), {"support": (0, 3)})(2.0)
    want = stats.poisson.logpmf(1, 2) - stats.poisson.logcdf(3, 2)
    np.testing.assert_allclose(few.log_prob(1), want, rtol=1e-12)


def test_a_subclass_that_keeps_the_law_keeps_its_routes():
    kind = type("Named", (jt.Normal,), {"mean": lambda self: self.loc, "label": "mine"})
    assert object.__new__(kind)._supplies("mass_route") and object.__new__(kind)._supplies(
        "_quantile_route"
    )


def test_a_sum_that_outlasts_the_recurrence_is_not_cut_short(dtype, monkeypatch):
    monkeypatch.setattr("jaxtrunc._integrators.recurrence._WIDEST", 10**9)
    law = jt.Truncated(type("Fresh", (jt.Poisson,), {})(1e7), low=10**7)
    np.testing.assert_allclose(law.log_mass(), stats.poisson.logsf(10**7 - 1, 1e7), rtol=1e-10)


def test_a_users_route_needs_no_loop(dtype):
    def run(rate, high):
        law = jt.Truncated(Decay(rate=rate), 1e9, high)
        return jnp.array([law.log_mass(), law.log_prob(1e9 + 1), law.log_sf(1e9 + 1)])

    assert "while" not in str(jax.make_jaxpr(run)(2.0, np.inf))
    np.testing.assert_allclose(run(2.0, np.inf), [-2e9, np.log(2) - 2, -2], rtol=1e-14)
    np.testing.assert_allclose(jax.jacrev(run)(2.0, np.inf), [-1e9, -0.5, -1], rtol=1e-14)


def test_a_mixed_derivative_in_a_parameter_and_a_bound(dtype):
    """Gamma(1, r) below b has the log-mass log(1 - exp(-r b))."""

    def log_mass(rate, high):
        return jt.Truncated(jt.Gamma(1.0, rate), high=high).log_mass()

    for first in (0, 1):
        got = jax.jit(jax.grad(jax.grad(log_mass, first), 1 - first))(2.0, 1.0)
        np.testing.assert_allclose(got, 1 / np.expm1(2) - 2 * np.exp(2) / np.expm1(2) ** 2, 1e-11)


@pytest.mark.parametrize("family", ["Logistic", "Gamma", "Poisson"])
def test_second_derivatives_in_every_order_of_modes(family, dtype):
    """Of log-masses that have a closed form."""
    make, want = {
        "Logistic": (lambda v: jt.Truncated(jt.Logistic(v), low=0), -stats.logistic.pdf(2)),
        "Gamma": (lambda v: jt.Truncated(jt.Gamma(1.0, v), high=1), -np.exp(2) / np.expm1(2) ** 2),
        "Poisson": (lambda v: jt.Truncated(jt.Poisson(v), high=1), -1 / 9),
    }[family]
    for outer, inner in ((jax.grad, jax.grad), (jax.jacfwd, jax.jacfwd)):
        got = jax.jit(outer(inner(lambda v: make(v).log_mass())))(2.0)
        np.testing.assert_allclose(got, want, rtol=1e-11)


def test_a_users_route_gives_the_slopes_of_censored_moments(dtype):
    """The formula's slopes are NaN in a branch that is not taken."""

    class Careless(Decay):
        def mass_route(self, low, high):
            size = jnp.where(high < np.inf, -jnp.expm1(-self.rate * (high - low)), 1) / self.rate
            return jt.Mass(-self.rate * low, size, lambda x: -self.rate * (x - low))

    slope = jax.jit(jax.grad(lambda rate: jt.Censored(Careless(rate=rate), high=1.0).mean()))
    np.testing.assert_allclose(slope(2.0), (3 * np.exp(-2) - 1) / 4, rtol=1e-10)
