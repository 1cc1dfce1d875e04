"""Races of draws: beside other libraries, between families, and under transformations."""

import functools
import inspect
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
from scipy import stats
from scipy.stats.sampling import TransformedDensityRejection

import jaxtrunc as jt
from benchmarks.harness import Contender, Race, Rival
from benchmarks.workloads import CHECKED, FALSE_ALARM, FAMILIES, Workload

KEY = jax.random.key(0)


def ours(work: Workload, count: int, name: str = "jaxtrunc") -> Contender:
    shape = () if work.dist.batch_shape else (count,)
    return Contender(
        name, lambda dist, key: dist.sample(key, shape), (work.dist, KEY), count, work.follows
    )


def untruncated(name: str, function, work: Workload, count: int) -> Contender:
    arguments = KEY, *work.parameters
    return Contender(name, function, arguments, count, lambda x: work.follows(x, truncated=False))


def on_host(name: str, function, work: Workload, count: int) -> Contender:
    arguments = tuple(np.asarray(x)[:count] for x in (*work.parameters, work.low, work.high))
    return Contender(name, function, arguments, count, work.follows, jit=False)


def _takes(function, argument: str) -> bool:
    return argument in inspect.signature(function).parameters


def jax_normal(work: Workload, count: int, name: str = "", **options) -> Contender:
    def draw(key, loc, scale, low, high):
        ends = (low - loc) / scale, (high - loc) / scale
        return loc + scale * jax.random.truncated_normal(key, *ends, dtype=loc.dtype, **options)

    arguments = KEY, *work.parameters, work.low, work.high
    return Contender(name or "`jax.random.truncated_normal`", draw, arguments, count, work.follows)


def jax_gamma(work: Workload, count: int, name: str = "", **options) -> Contender:
    def draw(key, a, rate):
        return jax.random.gamma(key, a, dtype=a.dtype, **options) / rate

    return untruncated(name or "untruncated `jax.random.gamma`", draw, work, count)


def _loop_target(dtype) -> float:
    return 1 / 12 if dtype == np.float32 else 1 / 6


def normal(count: int, dtype) -> Iterator[Race]:
    work = Workload.of("Normal", count, dtype)

    def in_scipy(loc, scale, low, high):
        return stats.truncnorm.rvs(
            (low - loc) / scale, (high - loc) / scale, loc, scale, random_state=0
        )

    rivals = [Rival(jax_normal(work, count), 1)]
    if _takes(jax.random.truncated_normal, "mode"):
        rivals.append(Rival(jax_normal(work, count, 'the same, `mode="high"`', mode="high"), 1))
    if dtype == np.float64:
        rivals.append(Rival(on_host("`scipy.stats.truncnorm`", in_scipy, work, count // 4), 1 / 6))
    yield Race("normal", ours(work, count), rivals)


def gamma(count: int, dtype) -> Iterator[Race]:
    work = Workload.of("Gamma", count, dtype)

    def in_scipy(a, rate, low, high):
        law = stats.truncate(standard_gamma(a=a), low * rate, high * rate)
        return law.sample(rng=0) / rate

    def in_numpyro(key, a, rate, low, high):
        return numpyro.distributions.TruncatedGamma(a, rate, low=low, high=high).sample(key)

    rivals = [Rival(jax_gamma(work, count), 1 / 25 if dtype == np.float32 else 1 / 15)]
    if _takes(jax.random.gamma, "method"):
        rivals.append(
            Rival(
                jax_gamma(work, count, 'the same, `method="approximate"`', method="approximate"), 1
            )
        )
    if dtype == np.float64:
        standard_gamma, few = stats.make_distribution(stats.gamma), count // 256
        rivals.append(Rival(on_host("`scipy.stats.truncate`", in_scipy, work, count // 8), 1 / 10))
        arguments = KEY, *(x[:few] for x in (*work.parameters, work.low, work.high))
        theirs = Contender("NumPyro's `TruncatedGamma`", in_numpyro, arguments, few, work.follows)
        if hasattr(numpyro.distributions, "TruncatedGamma"):
            rivals.append(Rival(theirs, 1 / 500))
    yield Race("gamma", ours(work, count), rivals)


def counts(count: int, dtype) -> Iterator[Race]:
    def binomial(key, n, p):
        return jax.random.binomial(key, n.astype(dtype), p, dtype=dtype)

    for name, function in (("poisson", jax.random.poisson), ("binomial", binomial)):
        work = Workload.of(name.title(), count, dtype)
        theirs = untruncated(f"untruncated `jax.random.{name}`", function, work, count)
        rivals = [Rival(theirs, _loop_target(dtype))]
        if _takes(function, "method"):
            title = f'untruncated `jax.random.{name}`, `method="approximate"`'
            rough = functools.partial(function, method="approximate")
            rivals.append(Rival(untruncated(title, rough, work, count), 2))
        yield Race(name.replace("p", "P"), ours(work, count), rivals)


def families(count: int, dtype) -> Iterator[Race]:
    """Those that invert race JAX's truncated normal, and those that loop its gamma."""
    normal = jax_normal(Workload.of("Normal", count, dtype), count)
    gamma = jax_gamma(Workload.of("Gamma", count, dtype), count)
    for family in list(FAMILIES)[4:]:
        rival = Rival(gamma, _loop_target(dtype))
        if object.__new__(getattr(jt, family))._supplies("_quantile_route"):
            rival = Rival(normal, {"Exponential": 1, "Logistic": 1.25}.get(family, 1.5))
        yield Race(family, ours(Workload.of(family, count, dtype), count), [rival])


class Density:
    """What UNU.RAN asks for: x**power exp(-rate x), and its derivative."""

    def __init__(self, power: float, rate: float) -> None:
        self.power, self.rate = power, rate

    def pdf(self, x: float) -> float:
        return x**self.power * np.exp(-self.rate * x)

    def dpdf(self, x: float) -> float:
        return self.pdf(x) * (self.power / x - self.rate)


def _unu_ran(a, rate, low, high, rng):
    density = Density(float(a) - 1, float(rate))
    return TransformedDensityRejection(density, domain=(float(low), float(high)), random_state=rng)


def shared(count: int, dtype) -> Iterator[Race]:
    if dtype == np.float64:
        work = Workload.of("Gamma", count, dtype, shared=True)
        sampler = _unu_ran(*work.parameters, work.low, work.high, np.random.default_rng(0))
        name = "SciPy's `TransformedDensityRejection`"
        theirs = Contender(name, sampler.rvs, (count,), count, work.follows, jit=False)
        yield Race("gamma, shared parameters", ours(work, count), [Rival(theirs, 1.5)])


def own_density(count: int, dtype) -> Iterator[Race]:
    """One draw from each of 10,000 densities, with the set-up included."""
    count = min(count, 10_000)
    work = Workload.of("Gamma", count, dtype, ranges=[(1.5, 20), (0.5, 2)])

    def draw(key, a, rate, low, high):
        base = jt.LogConcave(
            lambda x, a, rate: (a - 1) * jnp.log(x) - rate * x, a, rate, support=(0, None)
        )
        return jt.Truncated(base, low, high).sample(key)

    def in_scipy(*columns):
        rng = np.random.default_rng(0)
        return np.array([_unu_ran(*row, rng).rvs() for row in zip(*columns, strict=True)])

    arguments = KEY, *work.parameters, work.low, work.high
    theirs = on_host("SciPy's `TransformedDensityRejection`", in_scipy, work, count // 10)
    mine = Contender("jaxtrunc", draw, arguments, count, work.follows)
    yield Race("`LogConcave`, 10,000 densities", mine, [Rival(theirs, 1 / 100)])


def transformed(count: int, dtype) -> Iterator[Race]:
    work = Workload.of("Gamma", count, dtype)
    arguments = work.dist, jax.random.split(KEY, count)
    mapped = Contender("jaxtrunc", jax.vmap(jt.Truncated.sample), arguments, count, work.follows)
    broadcast = ours(work, count, "our broadcast call")
    yield Race("gamma, `vmap` over keys and parameters", mapped, [Rival(broadcast, 1.5)])

    steps = count // 32
    work, keys = Workload.of("Gamma", steps, dtype), jax.random.split(KEY, steps)

    def scanned(draw):
        return lambda *rows: jax.lax.scan(lambda _, row: (None, draw(*row)), None, rows)[1]

    in_jax = scanned(lambda key, a, rate: jax.random.gamma(key, a, dtype=dtype) / rate)
    theirs = untruncated("`jax.random.gamma` there", in_jax, work, steps)
    theirs = theirs._replace(arguments=(keys, *work.parameters))
    mine = Contender(
        "jaxtrunc", scanned(jt.Truncated.sample), (work.dist, keys), steps, work.follows
    )
    yield Race("gamma, one draw a step of `lax.scan`", mine, [Rival(theirs, 1)])


def depth(count: int, dtype) -> Iterator[Race]:
    for family in ("Normal", "Gamma"):
        work = Workload.of(family, count, dtype)
        base = work.dist.base
        low = base.mean() + 1e6 * jnp.sqrt(base.variance())
        # So far out the excess is exponential to 1e-5, at the log-density's slope.
        rate = np.asarray(-jax.grad(lambda x, base=base: base.log_prob(x).sum())(low), float)

        def is_exponential(x, rate=rate):
            return stats.kstest((x * rate)[:CHECKED], "expon").pvalue > FALSE_ALARM

        def excess(dist, key):
            return dist.sample(key, origin=dist.low)

        def near_is_right(x, work=work):
            return work.follows(x + np.asarray(work.low))

        deep = jt.Truncated(base, low, 2 * low)
        far = Contender("jaxtrunc", excess, (deep, KEY), count, is_exponential)
        near = Contender("bounds near the mode", excess, (work.dist, KEY), count, near_is_right)
        yield Race(f"{family.lower()}, bounds 1e6 sigma out", far, [Rival(near, 1.25)])


def scaling(count: int, dtype) -> Iterator[Race]:
    small = round(count * 10**6 / 2**20)
    few = ours(Workload.of("Gamma", small, dtype), small, "a tenth as many")
    many = ours(Workload.of("Gamma", 10 * small, dtype), 10 * small)
    yield Race(f"gamma, {10 * small:,} draws", many, [Rival(few, 1.1)])
    yield Race(f"gamma, {10 * small:,} draws", many, [], memory_target=3)


def first_call(count: int, dtype) -> Iterator[Race]:
    for family, theirs in (("Normal", jax_normal), ("Gamma", jax_gamma)):
        work = Workload.of(family, count, dtype)
        rival = Rival(theirs(work, count, "that of JAX's own"), 3)
        yield Race(f"{family.lower()}, first call", ours(work, count), [rival], cold=True)


def eager(count: int, dtype) -> Iterator[Race]:
    """One draw outside `jit`, with the making of its law."""

    def mine(low):
        return jt.Truncated(jt.Normal(), low).sample(KEY)

    def in_jax(low):
        return jax.random.truncated_normal(KEY, low, np.inf, dtype=dtype)

    mine, theirs = (
        Contender(name, draw, (dtype.type(1.5),), 1, lambda x: 1.5 <= x < 8, jit=False)
        for name, draw in (("jaxtrunc", mine), ("`jax.random.truncated_normal`", in_jax))
    )
    yield Race("normal, one eager draw", mine, [Rival(theirs, 3)])
