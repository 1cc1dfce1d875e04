"""Races of densities and of gradients."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions

import jaxtrunc as jt
from benchmarks.harness import Contender, Race, Rival
from benchmarks.sampling import KEY, ours, untruncated
from benchmarks.workloads import Workload

# The gamma's rivals take many microseconds an element, so both sides run on a smaller batch.
FEWER = 16


def _with_gradient(function):
    """The same results, and the gradient of their sum in the first argument."""

    def both(first, *others):
        values, pull = jax.vjp(lambda first: function(first, *others), first)
        return values, pull(jnp.ones_like(values))

    return both


def _differentiated(contender: Contender) -> Contender:
    def is_right(result):
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result[1]))
        return finite and contender.is_right(result[0])

    return contender._replace(function=_with_gradient(contender.function), is_right=is_right)


def log_prob(count: int, dtype) -> Iterator[Race]:
    for family, target, size in (("Normal", 1.5, count), ("Gamma", 0.5, count // FEWER)):
        work, peer = Workload.of(family, size, dtype), f"Truncated{family}"
        x, name = (work.low + work.high) / 2, f"{family.lower()} `log_prob`"

        def in_numpyro(a, b, low, high, x, peer=peer):
            return getattr(numpyro.distributions, peer)(a, b, low=low, high=high).log_prob(x)

        def is_right(values, work=work, x=x):
            return work.has_density(x, values)

        mine = Contender("`log_prob` alone", jt.Truncated.log_prob, (work.dist, x), size, is_right)
        arguments = *work.parameters, work.low, work.high, x
        theirs = Contender(f"NumPyro's `{peer}`", in_numpyro, arguments, size, is_right)
        yield Race(name, mine, [Rival(theirs, target)])
        yield Race(f"{name} with its gradient", _differentiated(mine), [Rival(mine, 4)])


def gradients(count: int, dtype) -> Iterator[Race]:
    alone = ours(Workload.of("Normal", count, dtype), count, "the draws alone")
    yield Race("normal draws with their gradient", _differentiated(alone), [Rival(alone, 3)])

    def draw(parameters, key):
        return jax.random.gamma(key, parameters[0], dtype=dtype) / parameters[1]

    count //= FEWER
    work = Workload.of("Gamma", count, dtype)
    theirs = untruncated("the same through `jax.random.gamma`", draw, work, count)
    theirs = _differentiated(theirs._replace(arguments=(work.parameters, KEY)))
    yield Race(
        "gamma draws with their gradient", _differentiated(ours(work, count)), [Rival(theirs, 1)]
    )
