"""The density, expanded about the saddle point so that it keeps its digits far out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrunc._core.trees import with_rank
from jaxtrunc._multivariate import integrals
from jaxtrunc._multivariate.integrals import Rule
from jaxtrunc._multivariate.proposal import Proposal
from jaxtrunc._multivariate.queries import SetUp
from jaxtrunc._multivariate.region import Box, Region, compiled, inverse
from jaxtrunc._multivariate.score import fall, log_peak
from jaxtrunc._special.counts import or_nan
from jaxtrunc._special.elementary import LOG_2PI, divide, eps

# Under a constraint matrix, a draw can miss a bound by this many ulp of the constraint's terms.
_SLACK = 8


class Expansion(NamedTuple):
    """log f(x) = constant - pull · (y - origin) - fall(root⁻¹ (x - centre)), for each box."""

    constant: Array
    pull: Array
    origin: Array
    centre: Array


@compiled("points")
def expansion(law: SetUp, points: int | None) -> Expansion:
    """The costly part, which does not depend on x."""

    def one(box: Box, proposal: Proposal, rule: Rule) -> Expansion:
        terms = _of_normal(proposal, rule) if box.df is None else _of_t(box, proposal, rule)
        constant = terms.constant - jnp.log(jnp.diagonal(box.root)).sum()
        constant = jnp.where((proposal.box.low == proposal.box.high).any(), jnp.inf, constant)
        return terms._replace(constant=or_nan(proposal.saddle.valid, constant))

    return law.each_integral(one, None, points)


def _of_normal(proposal: Proposal, rule: Rule) -> Expansion:
    box, (frame, tilt, origin, *_) = proposal.box, proposal.saddle
    pull = divide(tilt.lean + tilt.mean, frame.scale)
    constant = (
        (tilt.mean**2 / 2 - tilt.log_size).sum()
        - integrals.log_acceptance(proposal, rule)
        - (len(box.loc) - len(box.low)) * LOG_2PI / 2
    )
    surplus = proposal.surplus
    total = pull if surplus is None else pull + divide(surplus.pull, frame.scale)
    centre = box.loc + box.root @ (total @ frame.rows)
    pull, origin = frame.restored(pull), frame.restored(origin)
    if surplus is not None:
        pull = surplus.force.at[surplus.places].set(pull, mode="drop")
        origin = surplus.bound.at[surplus.places].set(origin, mode="drop")
    return Expansion(constant, pull, origin, centre)


def _of_t(box: Box, proposal: Proposal, rule: Rule) -> Expansion:
    zero = jnp.zeros_like(box.low)
    constant = log_peak(len(box.loc), box.df) - integrals.log_mass(proposal, rule)
    return Expansion(constant, zero, zero, box.loc)


def _times(matrix: Array, x: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", with_rank(matrix, x.ndim + 1), x)


@compiled()
def log_prob(region: Region, terms: Expansion, x: Array) -> Array:
    box = region.boxes(x)
    x = with_rank(x.astype(box.loc.dtype), max(x.ndim, box.loc.ndim))
    known, finite = ~jnp.isnan(x).any(-1), jnp.isfinite(x)
    x = jnp.where(finite, x, 0)
    low, high, pull, origin, centre = with_rank((box.low, box.high, *terms[1:]), x.ndim)
    y, slack = x, jnp.zeros((), x.dtype)
    if box.matrix is not None:
        y, slack = _times(box.matrix, x), _SLACK * eps(x) * _times(jnp.abs(box.matrix), jnp.abs(x))
    inside = finite.all(-1) & ((y >= low - slack) & (y <= high + slack)).all(-1)
    constant = with_rank(terms.constant, x.ndim - 1)
    drop = fall(_times(inverse(box.root), x - centre), box.df)
    value = constant - (pull * (y - origin)).sum(-1) - drop
    return or_nan(known & ~jnp.isnan(constant), jnp.where(inside, value, -jnp.inf))
