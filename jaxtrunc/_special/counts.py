"""Integer arithmetic in which the type's maximum is +inf and its minimum is NaN."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxtrunc._special.elementary import bits

# Integers a block may be spread over before rounding starts to favour some of them. It buys
# pmf errors near 2**-10 in float32 and 2**-24 in float64, with no pattern in the last digits.
_RESOLVED_BITS = {32: 10, 64: 24}
# The most that a grain above 1 can be of its spread.
GRAIN_SHARE = 2.0 ** -_RESOLVED_BITS[32]


def count_type() -> Any:
    """JAX's default integer type."""
    return jnp.result_type(int)


def infinity() -> int:
    """The count that stands for +inf. Its negative stands for -inf."""
    return int(jnp.iinfo(count_type()).max)


def missing() -> int:
    """The count that stands for NaN."""
    return -infinity() - 1


def is_infinite(k: Array) -> Array:
    """Whether k stands for either infinity."""
    return jnp.abs(k) == infinity()


def is_count(x: Array) -> bool:
    """Whether x has an integer type."""
    return bool(jnp.issubdtype(x.dtype, jnp.integer))


def last() -> int:
    """A count just short of `infinity`, which is still one after a trip through float32."""
    return infinity() - infinity() // 2**20


def recast(k: Any, beyond: int | None = None) -> Any:
    """Integers of any type as counts, in JAX or NumPy. The other precision's stand-ins carry over.

    One that does not fit becomes NaN, or else plus or minus `beyond`.
    """
    kind, top = count_type(), infinity()
    if k.dtype == kind or k.dtype.itemsize < 4:
        return k.astype(kind)
    where: Any = jnp.where if isinstance(k, Array) else np.where
    own = np.iinfo(k.dtype)
    with jax.enable_x64(True):  # an array may have been made there
        sign, result = where(k > 0, kind.type(1), kind.type(-1)), k.astype(kind)
        if own.max > top:
            fits = (k <= k.dtype.type(top)) & (k >= k.dtype.type(max(-top, own.min)))
            result = where(fits, result, -top - 1 if beyond is None else sign * beyond)
        if own.min < 0:
            result = where(k == own.min, -top - 1, where(abs(k) == own.max, sign * top, result))
        return result.astype(kind)


def as_float(x: Array, dtype: DTypeLike) -> Array:
    """Any numbers as floats. The stand-ins of a signed type of counts are decoded."""
    if x.dtype.kind != "i" or x.dtype.itemsize < 4:
        return x.astype(dtype)
    with jax.enable_x64(True):
        return jnp.where(
            abs(x) == np.iinfo(x.dtype).max, x.astype(dtype) * jnp.inf, x.astype(dtype)
        )


def nan_like(x: Array) -> float:
    """NaN, or the count that stands for it if x is a count."""
    return missing() if is_count(x) else jnp.nan


def or_nan(sound: Array, x: Array) -> Array:
    """x where it is sound, and elsewhere NaN or the count that stands for it."""
    return jnp.where(sound, x, nan_like(x))


def is_nan(x: Array) -> Array:
    """Whether x is NaN, or the count that stands for it."""
    return x == missing() if is_count(x) else jnp.isnan(x)


def to_count(x: Array) -> Array:
    """A whole-valued float as a count, saturating at the infinities."""
    held = jnp.abs(x) < float(infinity() + 1)
    beyond = jnp.where(x > 0, infinity(), jnp.where(x < 0, -infinity(), missing()))
    return jnp.where(held, jnp.where(held, x, 0).astype(count_type()), beyond)


def to_float(k: Array, dtype: DTypeLike) -> Array:
    """A count as a float, with its stand-ins decoded."""
    x = k.astype(dtype)
    return jnp.where(k == missing(), jnp.nan, jnp.where(is_infinite(k), x * jnp.inf, x))


def add(a: Array, b: ArrayLike) -> Array:
    """a + b, saturating at the infinities. An infinite `a` stays as it is."""
    total = a + b
    wrapped = (((a ^ total) & (b ^ total)) < 0) | (total == missing())
    return jnp.where(is_infinite(a), a, jnp.where(wrapped, jnp.sign(a) * infinity(), total))


def advance(k: Array, step: Array, dtype: DTypeLike) -> Array:
    """The non-negative count k + step as a float. An integer step down cancels exactly."""
    if is_count(step):
        return (k + jnp.minimum(step, 0)).astype(dtype) + jnp.maximum(step, 0).astype(dtype)
    # Not `maximum`, which would halve the slope of a tangent at 0.
    moved = k.astype(dtype) + step
    return jnp.where(moved < 0, 0, moved)


def minus(k: Array, x: Array) -> Array:
    """k - x, without first rounding k to a float."""
    last_digits = k & 0xFF
    return ((k - last_digits).astype(x.dtype) - x) + last_digits.astype(x.dtype)


def less(x: Array, origin: Array) -> Array:
    """x - origin, for two floats or two counts."""
    return add(x, -origin) if is_count(x) else x - origin


def difference(x: Array, origin: Array, dtype: DTypeLike) -> Array:
    """x - origin as a float. Either may be a count, which is not rounded first."""
    if not is_count(x):
        return x - origin.astype(dtype)
    return to_float(add(-origin, x), dtype) if is_count(origin) else minus(x, origin.astype(dtype))


def grain(spread: Array) -> Array:
    """The power of two in whose multiples a float can place a count of this spread."""
    info = jnp.finfo(spread.dtype)
    word = lax.bitcast_convert_type(spread, f"int{bits(spread)}")
    floor = lax.bitcast_convert_type((word >> info.nmant) << info.nmant, spread.dtype)
    return jnp.clip(floor * 2.0 ** -_RESOLVED_BITS[bits(spread)], 1, (infinity() + 1) / 4)


def spacing(x: Array) -> Array:
    """The counts from x to the next float, and at least 1."""
    return grain(jnp.abs(x) * (float(jnp.finfo(x.dtype).eps) * 2 ** _RESOLVED_BITS[bits(x)]))


def in_grains(x: Array | float, size: Array) -> Array:
    """x over a `grain`, exactly. A GPU's quotient may err by 2 ulp, which a floor would show."""
    kind = f"int{bits(size)}"
    one, word = (lax.bitcast_convert_type(y, kind) for y in (jnp.ones((), size.dtype), size))
    return x * lax.bitcast_convert_type(one - (word - one), size.dtype)


def scatter(start: Array, size: Array, random_bits: Array) -> Array:
    """A uniform count among the `size` from `start` on. `size` is a `grain`."""
    return add(to_count(start), random_bits & (size.astype(count_type()) - 1))
