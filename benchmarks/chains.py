"""Effective draws a second of `step`, beside a plain Gibbs sweep: `python -m benchmarks.chains`."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size

import jaxtrunc as jt

Law, SIZE, CHAINS = jt.TruncatedMultivariateNormal, 100, 4


def _gibbs(covariance, ends):
    """One coordinate at a time, between the bounds `ends(x, i)`."""
    precision = jnp.asarray(np.linalg.inv(covariance))
    scale = jnp.diagonal(precision) ** -0.5

    def sweep(key, x):
        keys = jax.random.split(key, len(x))

        def draw(i, x):
            mean = x[i] - precision[i] @ x * scale[i] ** 2
            # In a long run JAX's draw lands on a bound, so an infinite one would end the chain.
            low, high = (jnp.clip((end - mean) / scale[i], -6, 6) for end in ends(x, i))
            return x.at[i].set(mean + scale[i] * jax.random.truncated_normal(keys[i], low, high))

        return jax.lax.fori_loop(0, len(x), draw, x)

    return sweep


def _neighbours(x, i):
    return jnp.where(i > 0, x[i - 1], -jnp.inf), jnp.where(i < len(x) - 1, x[i + 1], jnp.inf)


def _problems():
    eye, lags = np.eye(SIZE), np.abs(np.subtract.outer(*[np.arange(SIZE)] * 2))
    for name, covariance, sweeps in (
        ("orthant, autoregression 0.2", 0.2**lags, 4000),
        ("orthant, autoregression 0.99", 0.99**lags, 40_000),
        ("orthant, all correlations 0.99", 0.99 + 0.01 * eye, 100_000),
    ):
        yield name, Law(0.0, covariance, 0.0), _gibbs(covariance, lambda *_: (0, jnp.inf)), sweeps
    law = Law(0.0, eye, 0.0, constraint_matrix=np.diff(eye, axis=0))
    yield "ordered means", law, _gibbs(eye, _neighbours), 100_000


def _run(step, count, key, start):
    return jax.lax.scan(lambda x, k: (step(k, x),) * 2, start, jax.random.split(key, count))[1]


def _rate(step, start, count):
    """Seconds a step, and the effective draws a step of the slowest coordinate."""
    run, keys = (
        jax.jit(functools.partial(_run, step, count)),
        jax.random.split(jax.random.key(0), 5),
    )
    start = run(keys[-1], start)[-1].block_until_ready()
    times, chains = [], []
    for key in keys[:CHAINS]:
        began = time.perf_counter()
        chains.append(np.asarray(run(key, start)))
        times.append(time.perf_counter() - began)
    return min(times) / count, effective_sample_size(np.stack(chains)).min() / (CHAINS * count)


def against_gibbs() -> None:
    """One chain under `scan`, at d = 100."""
    print(
        "| region | `step`: time | effective draws a step | Gibbs: time | draws a sweep | ratio |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for name, law, sweep, sweeps in _problems():
        start = law.interior_point()
        ours, theirs = _rate(law.step, start, 4000), _rate(sweep, start, sweeps)
        cells = " | ".join(f"{1e6 * x[0]:.0f} µs | {x[1]:.2g}" for x in (ours, theirs))
        ratio = ours[1] / ours[0] / (theirs[1] / theirs[0])
        print(f"| {name} | {cells} | {ratio:.3g} |", flush=True)


def growth() -> None:
    """A step's time and working memory, with the law as an argument, and in a chain of 50."""
    print("| d | constraints | a lone step | a step in a chain | memory |\n|--:|--:|--:|--:|--:|")
    rng, key = np.random.default_rng(0), jax.random.key(0)
    for size, count in (100, None), (1000, None), (100, 200), (100, 2000):
        covariance = 0.7 ** np.abs(np.subtract.outer(*[np.arange(size)] * 2))
        matrix = None if count is None else rng.normal(size=(count, size))
        law = Law(0.0, covariance, -1.0, constraint_matrix=matrix)
        start, cells = law.interior_point(), []
        lone = jax.jit(Law.step).lower(law, key, start).compile()
        many = jax.jit(functools.partial(_run, law.step, 50))
        for call, steps in (functools.partial(lone, law), 1), (many, 50):
            times = []
            for _ in range(4):
                began = time.perf_counter()
                call(key, start).block_until_ready()
                times.append(time.perf_counter() - began)
            cells.append(f"{1e3 * min(times) / steps:.2g} ms")
        memory = lone.memory_analysis().temp_size_in_bytes / 1e6
        print(f"| {size:,} | {count or 'a box'} | {' | '.join(cells)} | {memory:.2g} MB |")


if __name__ == "__main__":
    against_gibbs()
    growth()
