"""A normal or t law and its region, as users give them and as the method needs them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtrunc._core import inputs
from jaxtrunc._core.trees import with_rank
from jaxtrunc._special.elementwise import Function


def full_precision(function: Function) -> Function:
    """Makes its matrix products exact, which accelerators do not unasked.

    JAX traces a derivative rule later than its function, so each rule needs this too.
    """
    return jax.default_matmul_precision("highest")(function)


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jit`, with matrix products in full precision."""

    def wrap(query: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(full_precision(query), static_argnames=static)

    return wrap


class Box(NamedTuple):
    """N(loc, root rootᵀ) given low <= matrix x <= high. Invalid parts have harmless stand-ins."""

    loc: Array
    root: Array  # lower triangular
    low: Array
    high: Array
    matrix: Array | None
    valid: Array
    df: Array | None = None  # of a t, whose spread this is

    @property
    def width(self) -> Array:
        """That of each side."""
        return self.high - self.low

    @property
    def sigma(self) -> Array:
        """The spread of each constrained value, before the cut."""
        return lengths(self.constrained(self.root))

    def terms(self, x: Array) -> Array:
        """The sizes of what `constrained` adds up, which set its rounding."""
        return jnp.abs(x) if self.matrix is None else jnp.abs(self.matrix) @ jnp.abs(x)

    def constrained(self, x: Array) -> Array:
        """What the bounds apply to, for x along the first axis."""
        return x if self.matrix is None else self.matrix @ x

    def conditioned(self, x: Array, y: Array, gain: Array) -> Array:
        """A draw given y, from a free draw x. Later passes take out the first one's rounding."""
        for _ in range(3):
            x += gain @ (y - self.constrained(x))
        return x


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Region:
    """The arguments, in one type and with one number of batch axes, so that they stack."""

    loc: Array
    spread: Array
    low: Array
    high: Array
    matrix: Array | None
    kind: str = field(metadata={"static": True})  # the name under which `spread` was given
    df: Array | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape to which the leading axes broadcast."""
        vectors = (x.shape[:-1] for x in (self.loc, self.low, self.high))
        matrices = (x.shape[:-2] for x in (self.spread, self.matrix) if x is not None)
        return jnp.broadcast_shapes(*vectors, *matrices, () if self.df is None else self.df.shape)

    def boxes(self, *others: Array, rank: int = 0) -> Box:
        """The batch, in the joint precision with `others`. What is shared stays unexpanded."""
        dtype = inputs.float_type([*jax.tree.leaves(self), *others])
        rank = max(rank, len(self.batch_shape))
        own = jax.tree.map(lambda x: jnp.asarray(x).astype(dtype), self)
        loc, low, high = with_rank((own.loc, own.low, own.high), rank + 1)
        spread, matrix = with_rank((own.spread, own.matrix), rank + 2)
        root, valid = _root(spread, self.kind)
        finite, ordered = jnp.isfinite(loc), is_ordered(low, high)
        valid = valid & finite.all(-1) & ordered.all(-1)
        if matrix is not None:
            valid &= jnp.isfinite(matrix).all((-2, -1))
            matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        low, high = jnp.where(ordered, low, -jnp.inf), jnp.where(ordered, high, jnp.inf)
        if (df := with_rank(own.df, rank)) is not None:
            positive = inputs.POSITIVE.holds(df)
            valid, df = valid & positive, jnp.where(positive, df, 1)
        return Box(jnp.where(finite, loc, 0), root, low, high, matrix, valid, df)


# These tests serve NumPy and JAX alike.


def is_ordered(low: Any, high: Any) -> Any:
    """Where two bounds leave a real number."""
    return (low <= high) & (low < np.inf) & (high > -np.inf)


def is_symmetric(matrix: Any) -> Any:
    """Where entries match their mirror images in half of their digits, as an inverse's do."""
    sizes = abs(matrix.diagonal(0, -2, -1)) ** 0.5
    slack = float(np.finfo(matrix.dtype).eps) ** 0.5 * sizes[..., None] * sizes[..., None, :]
    return abs(matrix - matrix.mT) <= slack


def is_triangular(matrix: Any) -> Any:
    """Where entries are those of a lower triangle with a positive diagonal."""
    row, column = np.indices((*(1,) * (matrix.ndim - 2), *matrix.shape[-2:]))[-2:]
    return (row > column) | ((row == column) & (matrix > 0)) | ((row < column) & (matrix == 0))


def rank_limit(matrix: Any) -> float:
    """A singular value up to this is rounding, if the rows have size 1."""
    return 4 * float(np.finfo(matrix.dtype).eps) * matrix.shape[-1] ** 0.5


def lengths(rows: Array) -> Array:
    """Those along the last axis, without overflow, and 1 in place of 0."""
    size = jnp.abs(lax.stop_gradient(rows)).max(-1, keepdims=True)
    units = jnp.where(size > 0, rows / jnp.where(size > 0, size, 1), rows.shape[-1] ** -0.5)
    return jnp.where(size > 0, size, 1)[..., 0] * jnp.sqrt((units * units).sum(-1))


def identity(like: Array) -> Array:
    """The identity matrix in the type and rank of `like`."""
    return with_rank(jnp.asarray(np.eye(*like.shape[-2:], dtype=like.dtype)), like.ndim)


def diagonal(matrix: Array) -> Array:
    """As a sum, which fuses where a gather and its scatter would not."""
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0).sum(1)


def inverse(lower: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    return solve_triangular(lower, identity(lower) + jnp.zeros_like(lower), lower=True)


def _root(spread: Array, kind: str) -> tuple[Array, Array]:
    """The covariance's Cholesky factor, and whether there is one."""
    fixed = lax.stop_gradient(spread)
    if kind == "scale_tril":
        sound = is_triangular(fixed)
    else:
        factor = jnp.linalg.cholesky(_mirrored(fixed, kind))
        sound = is_symmetric(fixed) & is_triangular(factor)
    valid = (sound & jnp.isfinite(fixed)).all((-2, -1))
    spread = jnp.where(valid[..., None, None], spread, identity(spread))
    if kind == "scale_tril":
        return jnp.tril(spread), valid
    factor = jnp.linalg.cholesky(_mirrored(spread, kind))
    return _mirrored(inverse(factor).mT, kind) if kind == "precision_matrix" else factor, valid


def _mirrored(matrix: Array, kind: str) -> Array:
    """A precision is factored in reverse order, which makes the covariance's root a lower one."""
    return matrix[..., ::-1, ::-1] if kind == "precision_matrix" else matrix
