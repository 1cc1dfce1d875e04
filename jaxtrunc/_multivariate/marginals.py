"""The law of a single constrained value: a normal, or with a `df` a t."""

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.interval import Interval
from jaxtrunc._families.normal import Normal
from jaxtrunc._families.student_t import StudentT
from jaxtrunc._multivariate.region import Box
from jaxtrunc._queries import queries


def _family(df: Array | None, loc: Array, scale: Array) -> Normal | StudentT:
    if df is None:
        return Normal.unchecked(loc.dtype, loc=loc, scale=scale)
    return StudentT.unchecked(loc.dtype, df=df, loc=loc, scale=scale)


def log_mass_between(df: Array | None, loc: Array, scale: Array, low: Array, high: Array) -> Array:
    """The log of its probability between two bounds."""
    return queries.log_mass(_family(df, loc, scale), Interval(low, high, (False, False)))


def outside(box: Box) -> Array:
    """The probability that each constraint alone is broken."""
    family, bounds = _family(box.df, box.constrained(box.loc), box.sigma), (box.low, box.high)
    below, above = queries.log_tails(family, None, jnp.stack(bounds), None)
    rows = jnp.ones_like(box.low, bool) if box.matrix is None else box.matrix.any(1)
    return jnp.where(rows, jnp.exp(below[0]) + jnp.exp(above[1]), 0)
