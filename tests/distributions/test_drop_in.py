"""`jt.truncated_normal` beside `jax.random.truncated_normal`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.support import KEY, assert_follows


def test_takes_the_same_arguments():
    theirs, ours = (
        list(inspect.signature(m.truncated_normal).parameters) for m in (jax.random, jt)
    )
    assert [name for name in ours if name in theirs] == theirs


@pytest.mark.parametrize(
    "arguments",
    [
        (0, 1),
        (np.zeros(3), np.ones((2, 1))),
        (np.zeros((1, 3)), 1.0, (4, 2, 3), jnp.float32),
        (jnp.float32(0), jnp.float32(1), (2,)),
        (-1, 1, (0,), jnp.bfloat16),
    ],
)
def test_same_shapes_and_types(arguments, dtype):
    theirs, ours = (
        jax.eval_shape(lambda m=m: m.truncated_normal(KEY, *arguments)) for m in (jax.random, jt)
    )
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)


@pytest.mark.parametrize("mode", ["low", "high"])
@pytest.mark.parametrize(
    ("dtype", "lower"), [("float32", 14.0), ("float64", 39.0)], indirect=["dtype"]
)
def test_exact_where_inversion_fails(dtype, lower, mode):
    draws = jt.truncated_normal(KEY, lower, np.inf, (100_000,), mode=mode)
    assert_follows(draws, stats.truncnorm(lower, np.inf).cdf)


@pytest.mark.parametrize("kind", [jnp.float32, jnp.float16, jnp.bfloat16])
def test_the_interval_is_open(kind):
    step = float(jnp.finfo(kind).eps)
    assert (jt.truncated_normal(KEY, 1.0, 1 + 2 * step, (200,), kind) == 1 + step).all()


def test_bad_arguments():
    for arguments, message in (
        ((1, 1), "below upper"),
        ((0, 1, (), int), "float type"),
        ((np.zeros(2), 1, ()), "broadcast"),
    ):
        with pytest.raises(ValueError, match=message):
            jt.truncated_normal(KEY, *arguments)
