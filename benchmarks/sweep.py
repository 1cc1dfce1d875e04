"""`python -m benchmarks.sweep` looks for cliffs: each method of each kind of law, called each way.

The first figure is the time for each of many laws, flat and under `jit`. The next is that over the
nearest sibling's, and the others are each way's time for an element over the first. The last two
are the first call's wait, and the temporary memory for each law at the larger size. All of it takes
hours, so choose a part.
"""

import argparse
import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxtrunc as jt
from benchmarks.harness import duration, timed

CLIFF = 8
KEY = jax.random.key(0)


def _log_gamma(x, a):
    return (a - 1) * jnp.log(x) - x


class Law(NamedTuple):
    """`make(a, low)` cuts a law to [low, low + 5]."""

    make: Callable
    sibling: str | None = None


def _cut(base: Callable, sibling: str | None = None) -> Law:
    return Law(lambda a, low: jt.Truncated(base(a), low, low + 5), sibling)


LAWS = {
    "normal": _cut(jt.Normal),
    "Weibull": _cut(lambda a: jt.Weibull(a, 1.5), "normal"),
    "growth": _cut(lambda a: jt.ExponentialGrowth(a - 2, 0.0, 9.0), "normal"),
    "gamma": _cut(jt.Gamma),
    "Poisson": _cut(jt.Poisson, "gamma"),
    "affine": _cut(lambda a: jt.Affine(jt.Gamma(a), 0.1, 1.2), "gamma"),
    "transformed": _cut(lambda a: jt.Transformed(jt.Normal(a), jnp.sinh, jnp.arcsinh), "gamma"),
    "censored": Law(lambda a, low: jt.Censored(jt.Gamma(a), low, low + 5), "gamma"),
    "mixture": Law(
        lambda a, low: jt.TruncatedMixture([jt.Normal(a), jt.Normal(2 * a)], None, low, low + 5),
        "gamma",
    ),
    "union": Law(
        lambda a, low: jt.TruncatedMixture.union(jt.Normal(a), [(low, low + 4), (low + 5, None)]),
        "mixture",
    ),
    "rounded": _cut(lambda a: jt.Rounded(jt.Gamma(a)), "Poisson"),
    "sum": _cut(lambda a: jt.Convolved(jt.Gamma(a), jt.Uniform()), "gamma"),
    "noisy": _cut(lambda a: jt.Convolved(jt.Exponential(1 / a), jt.Normal()), "sum"),
    "log-concave": _cut(lambda a: jt.LogConcave(_log_gamma, a, support=(0, np.inf)), "gamma"),
    "density": _cut(lambda a: jt.Density(_log_gamma, a, support=(0, np.inf)), "log-concave"),
}
# Each takes a law, a point of it, and a probability.
METHODS = {
    "sample": lambda law, x, p: law.sample(KEY, x.shape[: x.ndim - len(law.batch_shape)]),
    "log_prob": lambda law, x, p: law.log_prob(x),
    "log_prob_between": lambda law, x, p: law.log_prob_between(x, x + 1),
    "cdf": lambda law, x, p: law.cdf(x),
    "icdf": lambda law, x, p: law.icdf(p),
    "crps": lambda law, x, p: law.crps(x),
    "mean": lambda law, x, p: law.mean(),
    "variance": lambda law, x, p: law.variance(),
    "mode": lambda law, x, p: law.mode(),
    "entropy": lambda law, x, p: law.entropy(),
    "expect": lambda law, x, p: law.expect(jnp.sqrt),
}
AT_POINTS = "sample", "log_prob", "log_prob_between", "cdf", "icdf", "crps"
WAYS = "outside `jit`", "`vmap`", "n × 3 × 5", "two `vmap`s", "one law", "NumPyro", "ten times"


def inputs(count: int, discrete: bool) -> list[jax.Array]:
    """A parameter, a lower bound, a point and a probability for each law."""
    rng = np.random.default_rng(count)
    low, step = rng.uniform(0.5, 3, count), rng.uniform(0.1, 2.9, count)
    kind = int if discrete else float
    columns = rng.uniform(1.5, 4, count), low.astype(kind), (low + step).astype(kind)
    return [jnp.asarray(x) for x in (*columns, rng.uniform(size=count))]


def nanoseconds(function: Callable, arguments: list[jax.Array]) -> float:
    """A warm call's, for each element."""
    timed(function, arguments)
    once = timed(function, arguments)[0]
    rounds = (timed(function, arguments, int(0.02 / once) + 1)[0] for _ in range(3 * (once < 0.3)))
    return statistics.median([once, *rounds]) * 1e9 / arguments[-1].size


def _through_numpyro(make: Callable, method: str) -> Callable | None:
    from jaxtrunc import numpyro as bridge

    kind = type(make(2.0, 1))
    if method not in ("sample", "log_prob") or kind is jt.TruncatedMixture:
        return None
    wrap = bridge.Censored if kind is jt.Censored else bridge.Truncated
    return lambda a, low, x, p: METHODS[method](wrap(make(a, low).base, low, low + 5), x, p)


def row(law: str, method: str, count: int, ways: list[str]) -> tuple[float, list, float, float]:
    """The flat time, each way's over it, the first call's seconds, and the memory."""
    make = LAWS[law].make
    discrete = make(2.0, 1).discrete

    def call(a, low, x, p):
        return METHODS[method](make(a, low), x, p)

    flat, large, jitted = inputs(count, discrete), inputs(10 * count, discrete), jax.jit(call)
    one = [x.mean().astype(x.dtype) for x in flat[:2]]
    runs = {
        "outside `jit`": (call, flat),
        "`vmap`": (jax.jit(jax.vmap(call)), flat),
        "n × 3 × 5": (jitted, [x.reshape(-1, 3, 5) for x in flat]),
        "two `vmap`s": (jax.jit(jax.vmap(jax.vmap(call))), [x.reshape(-1, 2) for x in flat]),
        "ten times": (jitted, large),
    }
    if method in AT_POINTS:
        runs["one law"] = jitted, [*one, flat[2] - flat[1] + one[1], flat[3]]
    if "NumPyro" in ways and (wrapped := _through_numpyro(make, method)):
        runs["NumPyro"] = jax.jit(wrapped), flat
    first, unit = timed(jitted, flat)[0], nanoseconds(jitted, flat)
    ratios = [nanoseconds(*runs[way]) / unit if way in runs else np.nan for way in ways]
    largest = large if "ten times" in ways else flat
    memory = jitted.lower(*largest).compile().memory_analysis().temp_size_in_bytes
    return unit, ratios, first, memory / largest[0].size


def _cell(ratio: float) -> str:
    return "" if np.isnan(ratio) else f"**{ratio:.0f}**" if ratio > CLIFF else f"{ratio:.2f}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("--law", nargs="+", choices=LAWS, default=list(LAWS))
    parser.add_argument("--method", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--way", nargs="*", choices=WAYS, default=list(WAYS))
    parser.add_argument("--laws", type=int, default=3000, help="rounded up to a multiple of 30")
    parser.add_argument("--float64", action="store_true")
    options = parser.parse_args(arguments)

    print(f"| law | method | time | sibling | {' | '.join(options.way)} | first call | bytes |")
    print("|---|---|" + "--:|" * (len(options.way) + 4))
    times, count = {}, options.laws + -options.laws % 30
    with jax.enable_x64(options.float64):
        for law in options.law:
            for method in options.method:
                try:
                    times[law, method], ratios, first, memory = row(law, method, count, options.way)
                except NotImplementedError:
                    continue  # a mixture, a sum or a censored law has no mode or entropy
                beside = times[law, method] / times.get((LAWS[law].sibling, method), np.nan)
                cells = law, method, duration(times[law, method]), *map(_cell, (beside, *ratios))
                print(f"| {' | '.join(cells)} | {first:.1f} s | {memory:.0f} |", flush=True)
                jax.clear_caches()


if __name__ == "__main__":
    main()
