"""A mixture's quantiles, by bisection: its cdf may have any number of steps and flat parts."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._core import inputs
from jaxtrunc._core.trees import filled, with_rank
from jaxtrunc._mixtures.implicit import implicit
from jaxtrunc._mixtures.pieces import Mixture
from jaxtrunc._mixtures.queries import ends_of, tails_of
from jaxtrunc._mixtures.shares import Shares
from jaxtrunc._queries import queries
from jaxtrunc._special import counts
from jaxtrunc._special.elementary import bits, eps, tiny


def _flipped(word: Array) -> Array:
    """Between the bits of a float and an integer in the same order, both ways."""
    return jnp.where(word < 0, word ^ jnp.iinfo(word.dtype).max, word)


def _search(shares: Shares, p: Array) -> Array:
    """The smallest x whose cdf reaches a p in (0, 1)."""
    low, high = ends_of(shares.pieces)
    discrete, q = counts.is_count(low), 1 - p
    # A p that is the cdf on a flat part must give its start, though both were rounded.
    level = jnp.where(p < q, jnp.log(p), jnp.log(q) + jnp.log1p(discrete * eps(p) / 4 / q))
    level += jnp.where(p < q, -4, 4 * jnp.ones_like(p)) * (eps(p) * (1 - level))

    def word_of(x: Array) -> Array:
        return x if discrete else _flipped(lax.bitcast_convert_type(x, f"int{bits(x)}"))

    def point(word: Array) -> Array:
        if discrete:
            return word
        x = lax.bitcast_convert_type(_flipped(word), p.dtype)
        return jnp.where(jnp.abs(x) < tiny(x), 0, x)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = bracket
        middle = (first >> 1) + (last >> 1) + (first & last & 1)
        lower, upper = tails_of(shares, point(middle))
        reached = jnp.where(p < q, lower >= level, upper <= level) | (first >= last)
        reached |= jnp.isnan(lower) & (middle > 0)  # beyond a component's floats
        return jnp.where(reached, first, middle + 1), jnp.where(reached, middle, last)

    ends = (word_of(jnp.where(shares.valid, end, 0)) for end in (low, high))
    start, stop = (filled(end, end.dtype, level, shares.valid) for end in ends)
    word = lax.fori_loop(0, bits(start), halve, (start, stop))[1]
    if discrete:
        return word
    # Where the density falls by much within one float, most of the mass is nearer to the last.
    both = point(jnp.stack([jnp.maximum(word - 1, start), word]))
    before, at = jax.vmap(shares.log_mean)(shares.pieces.ask(queries.log_prob, both, None))
    return jnp.clip(jnp.where((before > at + 1) & (before < jnp.inf), both[0], both[1]), low, high)


@jax.jit
def icdf(mixture: Mixture, p: Array) -> Array:
    shares = Shares.of(mixture, p)
    p = with_rank(inputs.cast(p, shares.dtype), shares.valid.ndim)
    inner = (p > 0) & (p < 1)
    safe = jnp.where(inner, p, 0.5)
    x = _search(*lax.stop_gradient((shares, safe)))
    if not mixture.discrete:
        x = implicit(x, mixture, jnp.zeros((), x.dtype), safe)
    low, high = ends_of(shares.pieces)
    end = jnp.where(p == 0, low, jnp.where(p == 1, high, counts.nan_like(x)))
    return shares.or_nan(jnp.where(inner, x, end))
