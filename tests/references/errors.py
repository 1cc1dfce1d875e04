"""The library's errors against the reference values, for the tests and the accuracy table."""

import jax
import jax.numpy as jnp
import numpy as np

from tests.references.table import SHAPED

LOGS = ("log_mass", "log_prob", "log_cdf", "log_sf")
VALUES = (*LOGS, "entropy", "mean", "variance")
TOLERANCE = {"float32": 5e-5, "float64": 1e-11}


def evaluate(dist, origin, xs, names):
    arguments = {"mean": (origin,), "log_prob": (xs,), "log_cdf": (xs,), "log_sf": (xs,)}
    return {name: getattr(dist, name)(*arguments.get(name, ())) for name in names}


def unit(batch, name):
    """What an error is relative to."""
    size = np.abs(batch.want(name))
    if name == "mean":
        return size + batch.spread
    return (
        size + np.finfo(batch.dtype).tiny / batch.eps if name == "variance" else np.maximum(size, 1)
    )


@np.errstate(all="ignore")
def value_error(batch, name, got):
    """The error of each case, beyond what 2 ulp in the parameters explain."""
    want = batch.want(name)
    error = np.maximum(np.abs(got - want) - batch.conditioning(name), 0) / unit(batch, name)
    same = (got == want.astype(batch.dtype)) | (np.isnan(want) & np.isnan(got))
    return np.where(same | (~batch.has_point if want.ndim == 2 else False), 0, error)


@np.errstate(all="ignore")
def value_errors(batch):
    """The `value_error` of each member, and that of the quantiles."""
    exact = np.exp(batch.want("log_cdf"))
    density = np.exp(batch.want("log_prob"))
    levels = np.nan_to_num(exact - batch.discrete * density / 2, nan=0.5).astype(batch.dtype)

    @jax.jit
    def run(dist, origin, xs, levels):
        return evaluate(dist, origin, xs, VALUES) | {"icdf": dist.icdf(levels)}

    got = jax.device_get(
        run(batch.build(), batch.typed(batch.origin), batch.typed(batch.xs), levels)
    )
    errors = {name: value_error(batch, name, got[name]) for name in VALUES}

    # A quantile's error is that of its probability, relative to the nearer tail.
    tail = np.minimum(exact, np.exp(batch.want("log_sf")))
    slack = np.abs(levels - exact) + exact * (batch.conditioning("log_cdf") + batch.eps)
    step = np.abs(got["icdf"] - batch.xs) - (
        0.5 if batch.discrete else 2 * batch.eps * np.abs(batch.xs)
    )
    slack -= batch.discrete * np.minimum(density / 2, slack)
    error = np.maximum(step * density - slack, 0) / (tail * np.maximum(-np.log(tail), 1))
    usable = batch.has_point & (levels > 1e-30) & (1 - levels > 100 * batch.eps)
    errors["icdf"] = np.where(usable, error, 0)
    return errors


@np.errstate(divide="ignore")
def natural_step(batch, index):
    """A change of an input that moves the law by about its spread, or else the input's size."""
    slope = np.abs(batch.want("arctan", "first", index))
    size = np.where(batch.numbers[index] == 0, batch.spread, np.abs(batch.numbers[index]))
    if index >= len(batch.numbers) - 2:
        return np.minimum(size, batch.spread)
    if batch.family in SHAPED and index == 2:
        size = np.maximum(np.abs(batch.numbers[index]), 1)
    return np.fmin(size, 1 / slope)


@np.errstate(all="ignore")
def derivative_error(batch, name, order, index, got):
    """Relative to the derivative, plus the value's own unit per natural step of the input."""
    want, got = batch.want(name, order, index), np.asarray(got, float)
    size = unit(batch, name) if name in ("mean", "variance") else 1
    if want.ndim == 2:
        # Far from the anchor, the slope at x enters twice and cancels up to its rounding.
        size += 1e4 * batch.eps * np.abs(batch.want(name))
    scale = np.abs(want) + size / natural_step(batch, index) ** (1 if order == "first" else 2)
    least = np.finfo(batch.dtype).tiny / batch.eps
    known = np.isfinite(want) & np.isfinite(batch.want(name).astype(batch.dtype))
    known &= (scale > least) & (scale < np.finfo(batch.dtype).max * batch.eps)
    if name == "variance":
        # Within the integral, it is multiplied by a spread.
        known &= batch.want(name) * np.minimum(batch.spread, 1) > least
    # The derivative in an infinite bound is 0.
    absent = np.isinf(batch.numbers[index]) & np.isfinite(batch.want(name))
    return np.where(known, np.abs(got - want) / scale, np.where(absent, np.abs(got), 0))


def derivative_errors(batch, names, order):
    """Errors of reverse-mode "first" or forward-over-reverse "second" derivatives in each input."""
    inputs, free = batch.inputs(), [i for i, real in enumerate(batch.is_real) if real]
    # One copy of the batch for each point and each member, so that one reverse pass gives all.
    xs, origin = batch.typed(batch.xs), batch.typed(batch.origin)
    shape = (len(names), *xs.shape)

    def total(values):
        dist = batch.build(
            [values.get(i, jnp.broadcast_to(x, shape)) for i, x in enumerate(inputs)]
        )
        got = evaluate(dist, origin[None, None], xs[None], names)
        return sum(got[name][i].sum() for i, name in enumerate(names))

    values = {i: jnp.broadcast_to(inputs[i], shape) for i in free}
    if order == "first":
        got = jax.jit(jax.grad(total))(values)
    else:
        curve = jax.jit(lambda values, along: jax.jvp(jax.grad(total), (values,), (along,))[1])
        got = {
            i: curve(values, {j: jnp.full(shape, i == j, batch.dtype) for j in free})[i]
            for i in free
        }

    return {
        f"{name} in input {i}": derivative_error(batch, name, order, i, got[i][row])
        for row, name in enumerate(names)
        for i in free
    }
