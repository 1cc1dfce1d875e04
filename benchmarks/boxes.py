"""The multivariate normal on a box. `python -m benchmarks.boxes` shows how it grows with d."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxtrunc as jt
from benchmarks.harness import Contender, Race, Rival, measure, timed
from benchmarks.models import is_finite
from tests.references import boxes as exact

BOXES, DRAWS, KEYS = 1000, 100_000, 40
# SciPy's default absolute error, and one at which it stops after its first pass.
DEFAULT, LOOSE = 1e-5, 1e-3


def _one_factor(count, size, level):
    """Orthants of random one-factor laws: their covariances, upper bounds and exact masses."""
    rng = np.random.default_rng(size)
    loadings, high = rng.uniform(-0.9, 0.9, (count, size)), rng.normal(level, 0.5, (count, size))
    cases = [exact.one_factor(x, -np.inf, top) for x, top in zip(loadings, high, strict=True)]
    return np.array([x.covariance for x in cases]), high, np.exp([x.log_mass for x in cases])


def _log_mass(covariance, high, key=None, *, points=None):
    return jt.TruncatedMultivariateNormal(0.0, covariance, high=high).log_mass(
        points=points, key=key
    )


def _in_scipy(covariances, highs, tolerance):
    rng, cdf = np.random.default_rng(0), stats.multivariate_normal.cdf
    pairs = zip(covariances, highs, strict=True)
    return np.array([cdf(high, cov=x, abseps=tolerance, rng=rng) for x, high in pairs])


def _at_equal_error(work, covariances, highs, masses, tolerance, dtype, target) -> Race:
    """Ours takes the fewest points with a root mean square error no larger than SciPy's."""
    single = len(masses) == 1
    trials = [np.repeat(x, KEYS if single else 1, 0) for x in (covariances, highs)]
    allowed = np.sqrt(np.mean((_in_scipy(*trials, tolerance) - masses) ** 2))
    trials = [jnp.asarray(x, dtype) for x in trials]
    points = 16
    while True:
        got = np.exp(np.asarray(_log_mass(*trials, jax.random.key(0), points=points), float))
        excess = np.sqrt(np.mean((got - masses) ** 2)) / allowed
        if excess <= 1:
            break
        # The error falls no faster than points ** -1.5, so these steps pass over nothing.
        points <<= max(int(np.log2(excess) / 1.5), 1)

    def is_right(log_mass):
        return np.sqrt(np.mean((np.exp(log_mass) - masses) ** 2)) < 4 * allowed

    count, given = len(masses), tuple(x[0] if single else x for x in trials)
    ours = Contender("ours", functools.partial(_log_mass, points=points), given, count, is_right)
    name = f"SciPy's `cdf`, `abseps={tolerance:g}`"
    theirs = Contender(name, _in_scipy, (covariances, highs, tolerance), count, is_finite, False)
    return Race(f"{work}, {points:,} points, error {allowed:.0e}", ours, [Rival(theirs, target)])


def box_masses(count: int, dtype) -> Iterator[Race]:
    one, many = _one_factor(1, 10, 1.0), _one_factor(BOXES, 4, 0.5)
    for work, problem, tolerance, target in (
        ("one box, d = 10", one, DEFAULT, 1 / 5),
        ("one box, d = 10", _one_factor(1, 10, 0.0), DEFAULT, 1 / 5),
        ("one box, d = 10", _one_factor(1, 10, -1.5), DEFAULT, 1 / 5),
        (f"{BOXES:,} boxes, d = 4", many, DEFAULT, 1 / 20),
        (f"{BOXES:,} boxes, d = 4", many, LOOSE, 1 / 20),
    ):
        work += f", mass {np.median(problem[2]):.0e}"
        yield _at_equal_error(work, *problem, tolerance, dtype, target)

    for work, problem in ("one box, d = 10", one), (f"{BOXES:,} boxes, d = 4", many):

        def total(covariance, high):
            return _log_mass(covariance, high).sum()

        given = tuple(jnp.asarray(x.squeeze(), dtype) for x in problem[:2])
        boxes, both = len(problem[2]), jax.value_and_grad(total, (0, 1))
        alone = Contender("`log_mass` alone", total, given, boxes, is_finite)
        ours = Contender("ours", both, given, boxes, is_finite)
        yield Race(f"{work}, with the gradient", ours, [Rival(alone, 4)])


def box_draws(count: int, dtype) -> Iterator[Race]:
    loadings, block = np.full(10, 0.5**0.5), 2**16
    low = optimize.brentq(
        lambda x: exact.one_factor(loadings, x, np.inf).log_mass - np.log(1e-3), 0, 3
    )
    case = exact.one_factor(loadings, low, np.inf)
    root = jnp.asarray(np.linalg.cholesky(case.covariance), dtype)

    def ours(key, root):
        return jt.TruncatedMultivariateNormal(0.0, low=low, scale_tril=root).sample(key, DRAWS)

    def plain(key, root):
        """A fiftieth of the draws."""

        def add(state):
            round_, done, kept = state
            x = jax.random.normal(jax.random.fold_in(key, round_), (block, 10), dtype) @ root.T
            inside = (x >= low).all(1)
            slot = jnp.where(inside, done + jnp.cumsum(inside) - 1, len(kept))
            return round_ + 1, done + inside.sum(), kept.at[slot].set(x, mode="drop")

        start = 0, 0, jnp.zeros((DRAWS // 50, 10), dtype)
        return jax.lax.while_loop(lambda state: state[1] < DRAWS // 50, add, start)[2]

    def is_right(x):
        return (np.abs(x.mean(0, float) - case.mean) < 5.5 * np.sqrt(case.variance / len(x))).all()

    given = jax.random.key(0), root
    rival = Rival(Contender("plain rejection in JAX", plain, given, DRAWS // 50, is_right), 1 / 50)
    work = f"{DRAWS:,} draws, d = 10, mass 0.001"
    yield Race(work, Contender("ours", ours, given, DRAWS, is_right), [rival])


# These take the law as an argument, so that each call pays for its tilt.
def _draws(count, member="sample"):
    return lambda law: getattr(law, member)(jax.random.key(0), count)


_mass = jt.TruncatedMultivariateNormal.log_mass


def growth() -> None:
    """Prints the time and the acceptance by dimension, in float32."""
    print("| box | d | acceptance | one draw | `log_mass` | its stated error | its true error |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    key, draws = jax.random.key(0), 2000
    for size in (2, 5, 10, 20, 50, 100):
        for name, case in {
            "orthant": exact.one_factor(np.full(size, 0.5**0.5), 0, np.inf),
            "chain": exact.chain(size, 0.7, 2, np.inf),
        }.items():
            law = jt.TruncatedMultivariateNormal(0.0, case.covariance, case.low)
            rate = law.sample_with_info(key, draws)[1].acceptance_rate
            value, error = law.log_mass_with_error()
            draw, mass = measure(
                [
                    Contender("", _draws(draws), (law,), draws, is_finite),
                    Contender("", _mass, (law,), 1, is_finite),
                ]
            )
            times = f"{draw.median / 1e3:.3g} µs | {mass.median / 1e6:.3g} ms"
            errors = f"{error:.0e} | {abs(value - case.log_mass):.0e}"
            print(f"| {name} | {size} | {rate:.2g} | {times} | {errors} |", flush=True)


def large() -> None:
    """Prints the seconds of a second call on large orthants, whose mass is 1 / (d + 1)."""
    print("| d | `log_mass` | its stated error | 10,000 draws | 10,000 weighted draws |")
    print("|--:|--:|--:|--:|--:|")
    for size in 200, 500, 1000:
        law = jt.TruncatedMultivariateNormal(0.0, (np.eye(size) + 1) / 2, 0.0)
        value, error = law.log_mass_with_error()
        assert abs(value + np.log(size + 1)) < 6 * error
        calls = _mass, _draws(10_000), _draws(10_000, "weighted_sample")
        mass, kept, weighted = (
            min(timed(call, (law,))[0] for _ in range(2)) for call in map(jax.jit, calls)
        )
        print(f"| {size:,} | {mass:.2g} s | {error:.0e} | {kept:.2g} s | {weighted:.2g} s |")


if __name__ == "__main__":
    growth()
    large()
