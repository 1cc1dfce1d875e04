"""Points and bounds that the working type cannot hold: harmless, or refused."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._backend.context import is_traced
from jaxtrunc._core import inputs, narrowing
from jaxtrunc._core.interval import Given, without_gaps
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import eps, tiny

# A law tells a bound from what it collapsed to if about this much of it lies between.
_LOG_NOTICED = math.log(1e-5)
# A tail's power is read over this fall of log x.
_SPAN = 8.0


def faithful(call: Callable[[Any], Array], name: str, value: Any, whole: bool, log: bool) -> Array:
    """`call` at a user's x or p, which must keep its meaning in the working type.

    It is a count if it is `whole`, and the result is a logarithm if `log`.
    """
    if isinstance(value, Array):
        return call(value)
    given = {name: inputs.numbers(name, value)}
    return narrowing.faithfully(lambda given: call(given[name]), given, whole, log)


def between(call: Callable[[Given], Array], given: Given, discrete: bool) -> Array:
    """The same for the bounds of censored rows. Those of counts are held, or an error."""
    if discrete:
        return call(given)
    given = {name: without_gaps(name, value) for name, value in given.items()}
    return narrowing.faithfully(call, given, False, True)


def at(ask: Callable[[Array, Array | None], Any], x: Any, discrete: bool) -> Any:
    """`ask(*as_point(x))`, which gives a log-density or both log-tails."""
    x, fractional = inputs.as_point(x, discrete)
    if not discrete or np.can_cast(x.dtype, counts.count_type()):
        return ask(x, fractional)
    return _past_the_counts(x, ask(_last_count(x), None))


@jax.jit
def _last_count(x: Array) -> Array:
    """x, or about the last count if it is finite and lies beyond."""
    top = counts.last()
    if counts.is_count(x):
        return counts.recast(x, beyond=top)
    x = x.astype(inputs.float_type([x]))
    return jnp.where(jnp.isinf(x), x, jnp.clip(x, -float(top), float(top)))


@jax.jit
def _past_the_counts(x: Array, logs: Any) -> Any:
    """Beyond the last count, a probability is known only if it has underflowed before."""
    like = jax.tree.leaves(logs)[0]
    x = counts.as_float(x, like.dtype)
    x = jnp.expand_dims(x, range(like.ndim - x.ndim))
    beyond = (jnp.abs(x) >= float(counts.infinity() + 1)) & jnp.isfinite(x)
    outer = jnp.where(x > 0, logs[1], logs[0]) if isinstance(logs, tuple) else logs
    vanished = outer < math.log(tiny(like)) + math.log(eps(like))

    def settled(log: Array) -> Array:
        limit = jnp.where(log == outer, -jnp.inf, jnp.zeros_like(log))
        return jnp.where(beyond, jnp.where(vanished, limit, jnp.nan), log)

    return jax.tree.map(settled, logs)


def held_bounds(law: Any, given: Given, dtype: Any = None) -> Given | None:
    """For a law that was cut or censored at `given`: raises if it tells that a bound collapsed.

    Under tracing it returns the bounds with NaN there. It returns None if they can stay.
    """
    changed = {}
    for name, value in given.items():
        if (
            value is None
            or narrowing.is_ordinary(value)
            or isinstance(value, Array)
            or law.discrete
        ):
            continue
        found = narrowing.collapsed(value := without_gaps(name, value))
        if found is None or (law.dtype if dtype is None else dtype) != np.float32:
            continue
        if is_traced(law):
            told = _tells(law, *found)
            changed[name] = jnp.where(told, jnp.nan, inputs.as_real(name, value))
            continue
        with jax.core.eval_context():
            if (known := np.asarray(_tells(law, *found))).any():
                raise narrowing.refusal(name, narrowing.wide(value), known)
    return given | changed if changed else None


def _tells(law: Any, lost: np.ndarray, held: np.ndarray) -> Array:
    """Whether the law has mass beyond the `held` floats, or a part of a mean or a variance."""
    shape = jnp.broadcast_shapes(held.shape, law.batch_shape)
    lost, held = np.broadcast_to(lost, shape), np.broadcast_to(held, shape)
    far, size = np.abs(held) > 2, np.abs(held)
    points = np.stack([held, np.where(far, held * np.float32(math.exp(-_SPAN)), held)])
    there, before = jax.lax.stop_gradient(law).log_prob(inputs.on_device(points))
    gap = np.where(far | (size < 0.5), size, np.abs(held - 1))
    log_gap, power = np.log(np.where(lost, gap, 1)), (before - there) / _SPAN - 1
    # A moment that does not exist without the bound is infinite or NaN, and misleads no one.
    order = jnp.where(far, jnp.clip(jnp.floor(power - 1e-3), 0, 2), 0)
    return lost & (there + (1 + order) * log_gap > _LOG_NOTICED)
