"""Gradients of random laws against independent formulas, as seeded property tests."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np

import jaxtrunc as jt
from tests.references import boxes, laws
from tests.references.generate import DEPTH, march
from tests.references.random_laws import random_law
from tests.references.table import CASES, COUNTS
from tests.support import both_precisions, each_family

INF = np.inf
TOLERANCE = {"float32": 1e-3, "float64": 1e-9}


def random_pairs(rng, dtype, count=200):
    """Correlations up to 16 ulp from ±1, with half-lines, sides and slivers out to 6 sigma."""
    gap = np.exp(rng.uniform(np.log(8 * np.finfo(dtype).eps), 0, count))
    rho = (rng.choice([-1, 1], count) * (1 - gap)).astype(dtype)
    # Both sides hold a point that is a few conditional spreads off the ridge.
    first = rng.normal(size=count) * 2
    point = np.column_stack([first, rho * first + 2 * np.sqrt(2 * gap) * rng.normal(size=count)])
    reach = np.where(
        rng.random((2, count, 2)) < 0.35, INF, 10 ** rng.uniform(-3, 0.5, (2, count, 2))
    )
    return rho, (point - reach[0]).astype(dtype), (point + reach[1]).astype(dtype)


@both_precisions
def test_slopes_of_a_pair_are_densities_at_its_corners_and_edges(dtype, strict):
    def log_mass(rho, low, high):
        covariance = jnp.where(jnp.eye(2, dtype=bool), 1, rho)
        return jt.TruncatedMultivariateNormal(0.0, covariance, low, high).log_mass()

    cases = random_pairs(np.random.default_rng(0), dtype)
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_mass, (0, 1, 2))))(*cases)
    got = np.column_stack(slopes)
    assert np.isfinite(got).all()
    for case, own, log in zip(zip(*cases, strict=True), got, value, strict=True):
        # The mass only scales the slopes, and `test_boxes.py` holds it.
        want, sizes = boxes.pair_slopes(*case, float(log))
        # Rounding moves a bound by this many conditional spreads.
        moved = np.finfo(dtype).eps * 8 / np.sqrt(1 - float(case[0]) ** 2)
        allowed = (TOLERANCE[dtype.name] + moved) * (sizes + 1)
        assert (np.abs(own - want) < allowed).all(), (case, own, want)


def _exact_slopes(family, numbers, x):
    """Those of `log_prob(x)` in each parameter: the score there, less its mean on the interval."""
    *parameters, low, high = map(mp.mpf, numbers)
    law = getattr(laws, family)(*parameters)
    low, high = max(low, law.support[0]), min(high, law.support[1])
    top = min(max(law.peak, low), high)
    if law.chart is None:
        nodes = [(top, 1)]
        for step in (-1, 1):
            k, floor = top + step, law.log_density(top) - 45
            while low <= k <= high and law.log_density(k) > floor:
                nodes.append((k, 1))
                k += step
                if len(nodes) > 3000:
                    return None
    else:
        u, place, slope = law.chart

        def height(v):
            return law.log_density(place(v)) + mp.log(slope(v))

        steps = (march(height, u(top), u(end), lambda v: 0, law.cusp) for end in (low, high))
        nodes = [(place(v), weight * slope(v)) for side in steps for v, weight in side]
    masses = [w * mp.exp(law.log_density(y) - law.log_density(top)) for y, w in nodes]
    slopes = []
    for i, value in enumerate(parameters):
        h = (abs(value) or 1) * mp.mpf(10) ** -20
        up, down = (
            getattr(laws, family)(*parameters[:i], value + step, *parameters[i + 1 :]).log_density
            for step in (h, -h)
        )
        scores = [(up(y) - down(y)) / (2 * h) for y, _ in nodes]
        mean = mp.fdot(masses, scores) / mp.fsum(masses)
        spread = mp.fdot(masses, [abs(score - mean) for score in scores]) / mp.fsum(masses)
        slopes.append(((up(mp.mpf(x)) - down(mp.mpf(x))) / (2 * h) - mean, spread, abs(mean)))
    return np.array(slopes, float).T


# In these the support moves with a parameter, so the score is not the whole slope.
MOVING = (
    "Uniform",
    "Pareto",
    "PowerLaw",
    "GeneralizedPareto",
    "GeneralizedExtremeValue",
    "Schechter",
)
FAMILIES = [name for name in CASES if name not in MOVING]


@each_family(FAMILIES)
def test_slopes_of_a_likelihood_are_the_score_less_its_mean(family, dtype):
    law = random_law(family, np.random.default_rng(1), dtype, 30 if family in COUNTS else 12)
    x, parameters = law.icdf(np.asarray(0.8, dtype)), law.base._parameters()
    free = {name: x for name, x in parameters.items() if x.dtype == dtype}

    def total(free):
        return (
            jt.Truncated(type(law.base)(**parameters | free), law.low, law.high).log_prob(x).sum()
        )

    got, checked = jax.device_get(jax.jit(jax.grad(total))(free)), 0
    ends = [
        np.where(np.abs(end) == np.iinfo(end.dtype).max, INF, end) if family in COUNTS else end
        for end in (law.low, law.high)
    ]
    columns = np.array([*parameters.values(), *ends, x], float).T
    for row, (*numbers, point) in enumerate(columns):
        # A beta's tail toward 1 falls as (1 - x)**b, so x needs digits in proportion to 1 / b.
        with mp.workdps(50 + (int(DEPTH / 2 / numbers[1]) if family == "Beta" else 0)):
            inside = family in COUNTS or numbers[-2] < point < numbers[-1]
            exact = _exact_slopes(family, numbers, point) if inside else None
        if exact is None:
            continue
        checked += 1
        for name, value, (want, spread, size) in zip(parameters, numbers, exact.T, strict=False):
            if name in free:
                # A score far below 1 in the parameter's own units moves nothing.
                size = max(size, 1 / max(abs(value), 1))
                allowed = (
                    TOLERANCE[dtype.name] * (abs(want) + spread) + 30 * np.finfo(dtype).eps * size
                )
                assert abs(got[name][row] - want) <= allowed, (name, numbers, point)
    assert checked >= 3
