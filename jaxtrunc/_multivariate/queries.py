"""The compiled function behind each member of `TruncatedMultivariateNormal`."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core.inputs import known_size
from jaxtrunc._multivariate import integrals, rejection
from jaxtrunc._multivariate.batches import each_box, fixed_key
from jaxtrunc._multivariate.integrals import Rule
from jaxtrunc._multivariate.region import Box, Region, full_precision
from jaxtrunc._multivariate.slab import Slab
from jaxtrunc._multivariate.sweep import log_weights, sweep
from jaxtrunc._multivariate.tilt import Saddle
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._sampling.randomness import Words, key_words, shares
from jaxtrunc._special.counts import or_nan
from jaxtrunc._special.elementary import clamp, with_value

# The least proposals a round for one box and for a whole batch. Fewer would not fill a vector unit.
_LEAST_WIDTH, _LEAST_LANES = 2, 16
# The least for one box on an accelerator, which waits for the host after each round.
_BURST = 64
_MANY = 2**13
# The epoch of the noise that constraints leave free. No stream of proposals gets this far.
_FREE_EPOCH = 2**32 - 1


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jit`, with matrix products in full precision."""

    def wrap(query: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(full_precision(query), static_argnames=static)

    return wrap


def _words(key: Array | None) -> Words | None:
    return None if key is None else key_words(key)


@compiled("points")
def log_mass(region: Region, key: Array | None, points: int) -> tuple[Array, Array]:
    def one(box: Box, key: Words, lanes: int) -> tuple[Array, Array]:
        saddle = Saddle.of(box)
        value, error = integrals.log_mass(saddle, Rule(key, points, lanes))
        flat = (box.low == box.high).any()
        whole = (jnp.isinf(box.low) & jnp.isinf(box.high)).all()
        value = with_value(value, jnp.where(whole | (value > 0), 0, value))
        value, error = jnp.where(flat, -jnp.inf, value), jnp.where(flat | whole, 0, error)
        return or_nan(saddle.valid, value), or_nan(saddle.valid, error)

    return each_box(one, region.boxes(), _words(key), points)


@compiled("points")
def moments(region: Region, key: Array | None, points: int) -> tuple[Array, Array]:
    def one(box: Box, key: Words, lanes: int) -> tuple[Array, Array]:
        saddle = Saddle.of(box)
        frame = saddle.frame
        origin, mean, spread = integrals.moments(saddle, Rule(key, points, lanes))
        scale = jnp.where(frame.low == frame.high, 0, frame.scale)
        mean = frame.restored(clamp(origin + scale * mean, frame.low, frame.high))
        spread = frame.restored(frame.restored(scale[:, None] * spread * scale[None]).T)
        if box.matrix is not None:
            gain = frame.gain(box)
            free = box.root - gain @ box.constrained(box.root)
            mean = box.loc + gain @ (mean - box.constrained(box.loc))
            spread = gain @ spread @ gain.T + free @ free.T
        return or_nan(saddle.valid, mean), or_nan(saddle.valid, (spread + spread.T) / 2)

    return each_box(one, region.boxes(), _words(key), points)


def _placed(box: Box, saddle: Saddle, values: Array, key: Words) -> Array:
    """x from the tilt's coordinates. Coordinates run along the first axis."""
    frame = saddle.frame
    y = saddle.origin[:, None] + frame.scale[:, None] * values
    y = frame.restored(clamp(y, frame.low[:, None], frame.high[:, None]))
    if box.matrix is None:
        return y
    index = jnp.arange(values.shape[1], dtype=np.uint32)
    fine = rejection.uniforms(key, _FREE_EPOCH, len(box.loc), index, y.dtype)
    whole = Slab(*(jnp.full((1, 1), x, y.dtype) for x in (0, -jnp.inf, jnp.inf)))
    x, gain = box.loc[:, None] + box.root @ whole.quantile(*shares(fine)), frame.gain(box)
    # The first pass conditions a free draw on y. The others take out its rounding errors.
    for _ in range(3):
        x += gain @ (y - box.constrained(x))
    return x


def _samples_first(x: Array, rank: int, shape: tuple[int, ...]) -> Array:
    x = jnp.moveaxis(x, rank, 0)
    return x.reshape(shape + x.shape[1:])


@compiled("shape", "limit")
def sample(
    region: Region, key: Array, shape: tuple[int, ...], limit: int | None
) -> tuple[Array, SampleInfo]:
    count, batch = math.prod(shape), region.batch_shape
    # A symbolic size counts as large. The draws do not depend on the width.
    boxes, wanted = known_size(batch) or _LEAST_LANES, known_size(shape)
    wanted = max(_MANY if wanted is None else wanted, _LEAST_WIDTH, _LEAST_LANES // boxes)

    def one(box: Box, key: Words, lanes: int) -> tuple[Array, SampleInfo]:
        saddle = Saddle.of(box)
        values, info = rejection.draws(saddle, key, count, limit, lanes)
        return _placed(box, saddle, values.T, key).T, info

    results = each_box(one, _underived(region).boxes(), key_words(key), wanted, _BURST)
    return jax.tree.map(lambda x: _samples_first(x, len(batch), shape), results)


@jax.custom_jvp
def _underived(region: Region) -> Region:
    return region


@_underived.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "exact draws of a TruncatedMultivariateNormal have no gradient. Use weighted_sample, "
        "or apply jax.lax.stop_gradient to the law before drawing"
    )


@compiled("shape", "points")
def weighted_sample(
    region: Region, key: Array, shape: tuple[int, ...], points: int
) -> tuple[Array, Array]:
    count = math.prod(shape)

    def one(box: Box, key: Words, lanes: int) -> tuple[Array, Array]:
        saddle = Saddle.of(box)
        tilt, index = saddle.tilt, jnp.arange(count, dtype=np.uint32)
        fine = rejection.uniforms(key, 0, len(box.low), index, box.loc.dtype)
        shifts, values = sweep(tilt, fine)
        log_share = integrals.log_acceptance(saddle, Rule(fixed_key(box.loc), points, lanes))
        x, log_weight = _placed(box, saddle, values, key).T, log_weights(tilt, shifts) - log_share
        return or_nan(saddle.valid, x), or_nan(saddle.valid, log_weight)

    results = each_box(one, region.boxes(), key_words(key), max(known_size(shape) or 0, points))
    return jax.tree.map(lambda x: _samples_first(x, len(region.batch_shape), shape), results)
