"""The main job, in sizes that load an accelerator: each element has its own law and bounds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxtrunc as jt
from benchmarks import programs, sampling, textbook
from benchmarks.harness import Contender
from benchmarks.models import is_finite
from benchmarks.sampling import KEY
from benchmarks.workloads import CHECKED, Workload

# The Kolmogorov-Smirnov test of so many draws finds a cdf that is off by 0.003.
MANY = 2**20
# A row of a likelihood or of a regression costs more than a draw, so there are fewer.
ROW_COST, SWEEP_COST = 4, 32


def floors(count: int, size: int, dtype) -> list[Contender]:
    """What no job on `count` elements, which move `size` bytes each, can be expected to beat."""
    half = jnp.zeros(count * size // 8, np.int32)  # it is read, and as much is written

    def uniform(key):
        return jax.random.uniform(key, (count,), dtype)

    return [
        Contender("a copy", jnp.invert, (half,), count, lambda x: x[-1] == -1),
        Contender("`jax.random.uniform`", uniform, (KEY,), count, is_finite),
    ]


def _bytes(*arrays) -> int:
    return sum(x.dtype.itemsize for x in arrays)


def draws(family: str, method: str, count: int, dtype) -> list[Contender]:
    """Ours, JAX's nearest draw, and the floors."""
    work = Workload.of(family, count, dtype)
    ours = Contender(
        "jaxtrunc",
        functools.partial(jt.Truncated.sample, method=method),
        (work.dist, KEY),
        count,
        functools.partial(work.follows, checked=MANY),
    )
    if family == "Poisson":
        rival = sampling.untruncated("uncut `jax.random.poisson`", jax.random.poisson, work, count)
    else:
        rival = {"Normal": sampling.jax_normal, "Gamma": sampling.jax_gamma}[family](work, count)
    size = _bytes(*work.parameters, work.low, work.high, work.low)
    return [ours, rival, *floors(count, size, dtype)]


def likelihood(family: str, count: int, dtype) -> list[Contender]:
    """Each row's log-density, and its gradient in the row's parameters."""
    count = max(count // ROW_COST, 1)
    work = Workload.of(family, count, dtype)
    y = work.low + ((work.high - work.low) / 4).astype(work.low.dtype)

    def with_gradient(log_prob, parameters, *rows):
        value, pull = jax.vjp(lambda parameters: log_prob(parameters, *rows), parameters)
        return value, pull(jnp.ones_like(value))[0]

    def ours(parameters, low, high, y):
        return jt.Truncated(getattr(jt, family)(*parameters), low, high).log_prob(y)

    def is_right(result):
        value, gradient = result
        slopes = [x[:CHECKED] for x in gradient]
        right = np.allclose(slopes, work.gradient(y), rtol=2e-3, atol=2e-3)
        return right and is_finite(result) and work.has_density(y, value)

    rival = "NumPyro's class" if textbook.MODELS[family].stock else "the textbook formula"
    arguments = work.parameters, work.low, work.high, y
    contenders = [
        Contender(name, functools.partial(with_gradient, log_prob), arguments, count, is_right)
        for name, log_prob in (
            ("jaxtrunc", ours),
            (rival, functools.partial(textbook.log_prob, family)),
        )
    ]
    size = _bytes(*work.parameters, *work.parameters, work.low, work.high, y, work.parameters[0])
    return [*contenders, *floors(count, size, dtype)]


def gibbs(count: int, dtype) -> list[Contender]:
    """A probit sampler with four covariates. An element is one row in one sweep."""
    rows, columns = max(count // SWEEP_COST, 500), 4
    race = programs.simulated_probit(rows, columns, dtype)
    size = (2 * columns + 2) * dtype.itemsize + 1  # the design, the hat matrix, z and y
    return [race.ours, race.rivals[0].contender, *floors(count, size, dtype)]
