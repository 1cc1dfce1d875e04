"""From a user's arguments to a `Region`, with all that is concrete checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._core import inputs, narrowing
from jaxtrunc._core.interval import describe, without_gaps
from jaxtrunc._core.trees import with_rank
from jaxtrunc._multivariate.region import Region, is_ordered, is_symmetric, is_triangular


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
    for name, value, absent in ("low", low, -np.inf), ("high", high, np.inf):
        value = without_gaps(name, absent if value is None else value)
        vectors[name] = _vector(name, inputs.checked(name, value, inputs.NUMBER), count)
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
