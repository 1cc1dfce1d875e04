"""A normal or t law and its region: from a user's arguments to what the method needs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtrunc._core import inputs, narrowing
from jaxtrunc._core.batches import Change, changed
from jaxtrunc._core.interval import describe, without_gaps
from jaxtrunc._core.trees import with_rank
from jaxtrunc._special.derivatives import Function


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

    def _rebatched(self, change: Change) -> "Region":
        """The region with each array changed, and again with one number of batch axes."""

        def each(region: Region, change: Change) -> Region:
            axes = {"df": 0, "loc": 1, "low": 1, "high": 1, "spread": 2, "matrix": 2}
            arrays = {name: changed(getattr(region, name), change, n) for name, n in axes.items()}
            return replace(region, **arrays)

        rank = len((region := each(self, change)).batch_shape)
        return each(region, lambda x, trailing: with_rank(x, rank + trailing))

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


def region_of(
    loc: Any, spreads: dict[str, Any], low: Any, high: Any, matrix: Any, **numbers: Any
) -> Region:
    """`spreads` holds the ways to give the covariance, by name, and `numbers` a t's `df`."""
    given = [name for name, value in spreads.items() if value is not None]
    if len(given) != 1:
        got = " and ".join(given) or "none"
        raise ValueError(f"give exactly one of {', '.join(spreads)}, got {got}")
    (kind,) = given
    matrices = {kind: inputs.parameter(kind, spreads[kind], inputs.REAL)}
    shape = matrices[kind].shape
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ValueError(f"{kind} must be a square matrix or a batch of them, got shape {shape}")
    size = count = shape[-1]
    if matrix is not None:
        matrix = inputs.checked("constraint_matrix", matrix, inputs.REAL)
        matrices["constraint_matrix"], count = matrix, _row_count(matrix, size)
    vectors = {"loc": _vector("loc", inputs.parameter("loc", loc, inputs.REAL), size)}
    vectors |= _bounds(low, high, count)
    shapes = {name: x.shape[:-1] for name, x in vectors.items()}
    shapes |= {name: x.shape[:-2] for name, x in matrices.items()}
    numbers = {name: inputs.parameter(name, x, inputs.POSITIVE) for name, x in numbers.items()}
    shapes |= {name: x.shape for name, x in numbers.items()}
    rank = len(inputs.joint_shape({f"the batch of {name}": x for name, x in shapes.items()}))

    dtype = inputs.float_type([*vectors.values(), *matrices.values(), *numbers.values()])
    narrowing.require_apart(
        {"low": without_gaps("low", low), "high": without_gaps("high", high)}, dtype
    )
    with jax.ensure_compile_time_eval():
        typed = {name: x.astype(dtype) for name, x in (vectors | matrices | numbers).items()}
        _check_values({name: inputs.concrete(x) for name, x in typed.items()}, kind)
        loc, low, high = with_rank([typed[name] for name in vectors], rank + 1)
        spread, matrix = with_rank((typed[kind], typed.get("constraint_matrix")), rank + 2)
        df = with_rank(typed.get("df"), rank)
    return Region(loc, spread, low, high, matrix, kind, df)


def _bounds(low: Any, high: Any, count: int) -> dict[str, Array]:
    bounds = {}
    for name, value, absent in ("low", low, -np.inf), ("high", high, np.inf):
        value = without_gaps(name, absent if value is None else value)
        bounds[name] = _vector(name, inputs.checked(name, value, inputs.NUMBER), count)
    return bounds


def rows_of(region: Region, low: Any, high: Any) -> tuple[Array, Array]:
    """The intervals that vectors were seen in, checked where they are concrete."""
    bounds = _bounds(low, high, region.loc.shape[-1])
    shapes = {f"the batch of {name}": x.shape[:-1] for name, x in bounds.items()}
    inputs.joint_shape(shapes | {"the batch": region.batch_shape})
    given = {"low": without_gaps("low", low), "high": without_gaps("high", high)}
    narrowing.require_apart(given, inputs.float_type([region.loc, *bounds.values()]))
    first, last = map(inputs.concrete, bounds.values())
    if first is not None and last is not None and (empty := first > last).any():
        raise ValueError(f"the interval {describe(bounds, empty)} is empty")
    return bounds["low"], bounds["high"]


def _row_count(matrix: Array, size: int) -> int:
    if matrix.ndim < 2 or matrix.shape[-1] != size or not matrix.shape[-2]:
        raise ValueError(
            f"constraint_matrix must have a row for each constraint and {size} columns, "
            f"got shape {matrix.shape}"
        )
    return matrix.shape[-2]


def _vector(name: str, value: Array, size: int) -> Array:
    if value.shape[-1:] not in ((), (1,), (size,)):
        raise ValueError(
            f"{name} must be a number or have {size} entries on its last axis, "
            f"got shape {value.shape}"
        )
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(value, (*value.shape[:-1], size))


def _check_values(known: dict[str, Any], kind: str) -> None:
    bounds = {name: known[name] for name in ("low", "high")}
    low = -np.inf if bounds["low"] is None else bounds["low"]
    high = np.inf if bounds["high"] is None else bounds["high"]
    if not np.all(ordered := is_ordered(low, high)):
        raise ValueError(f"the box is empty: it has {describe(bounds, ~ordered)}")
    if (spread := known[kind]) is not None and kind == "scale_tril":
        rule = "lower triangular with a positive diagonal"
        inputs.require(kind, spread, is_triangular(spread), rule)
    elif spread is not None:
        rule = "symmetric positive definite"
        inputs.require(kind, spread, is_symmetric(spread), f"{rule}, so equal to its transpose")
        diagonal = spread.diagonal(0, -2, -1).astype(float)
        inputs.require(kind, diagonal, diagonal > 0, f"{rule}, so with a positive diagonal")
        sizes = np.sqrt(diagonal)
        least = np.linalg.eigvalsh(spread / sizes[..., None] / sizes[..., None, :])[..., 0]
        if (bad := np.asarray(least <= np.finfo(spread.dtype).eps)).any():
            index, place = inputs.first_index(bad)
            raise ValueError(
                f"{kind} must be {rule} in {spread.dtype}, "
                f"but its least eigenvalue after scaling is {least[index]:.3g}{place}"
            )
