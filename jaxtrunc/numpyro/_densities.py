"""Any NumPyro distribution on the line or the integers as a `jt.Density`, or the reason why not."""

import copy
import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, discrete

import jaxtrunc as jt

# The laws that add a point mass at 0 to a base. Hurdles came with NumPyro 0.22.
GATED = tuple(
    getattr(discrete, name)
    for name in ("ZeroInflatedProbs", "HurdleProbs")
    if hasattr(discrete, name)
)
_CENSORED = "it is censored already; give its base to jaxtrunc.numpyro.Censored"
REFUSED: dict[type, str] = {
    dist.Delta: "it is a point mass",
    dist.ImproperUniform: "it is improper; use Uniform",
    dist.MaskedDistribution: "a mask is no part of a law; apply mask last",
} | {
    getattr(dist, name): _CENSORED
    for name in ("LeftCensoredDistribution", "RightCensoredDistribution")
    if hasattr(dist, name)
}


def refusal(base: Any) -> str | None:
    """Why a base has no density that could be cut, if so."""
    if not isinstance(base, dist.Distribution):
        return "it is neither a jaxtrunc family nor a NumPyro distribution"
    if base.event_shape:
        return "it is not univariate; apply to_event last"
    if isinstance(base, GATED):
        atom = not base.base_dist.is_discrete
        return "it has a point mass beside a density; cut its base instead" if atom else None
    return next((why for kind, why in REFUSED.items() if isinstance(base, kind)), None)


def ends_of(support: Any) -> tuple[Any, Any] | None:
    """The ends of a range of numbers, with None for an absent one; or None for another support."""
    if support is constraints.boolean:
        return 0, 1
    ends = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    return None if support is not constraints.real and all(x is None for x in ends) else ends


def _unbatched(law: Any) -> Any:
    """A law whose leaves have become single numbers, with the laws within it."""
    law = copy.copy(law)
    law._batch_shape = ()
    for name, value in vars(law).items():
        if isinstance(value, dist.Distribution):
            setattr(law, name, _unbatched(value))
    return law


@dataclasses.dataclass(frozen=True)
class _LogProb:
    """That of a law, or of one element of a batch of this structure, given its leaves."""

    law: Any
    discrete: bool
    used: tuple[bool, ...] = ()  # which leaves are given. The others must not be needed.

    def __call__(self, x: Array, *leaves: Array) -> Array:
        law, given = self.law, iter(leaves)
        if self.used:
            law = _unbatched(law.unflatten([next(given) if used else None for used in self.used]))
        return law.log_prob(x.astype(int) if self.discrete else x).reshape(())


def _category(k: Array, row: Array, table: Array) -> Array:
    return table[row.astype(int), k.astype(int)]


def as_density(base: Any) -> jt.Density:
    """The leaves of a batch become the density's parameters."""
    name, shape, ends = type(base).__name__, base.batch_shape, ends_of(base.support)
    if ends is None:
        raise TypeError(f"{name} cannot be a base: its support {base.support} is not an interval")
    loc = getattr(base, "loc", None)
    options = {"support": ends, "discrete": base.is_discrete}
    if isinstance(base, dist.CategoricalLogits | dist.CategoricalProbs):
        logs = base.logits if isinstance(base, dist.CategoricalLogits) else jnp.log(base.probs)
        table = jnp.broadcast_to(logs, (*shape, logs.shape[-1])).reshape(-1, logs.shape[-1])
        rows = np.arange(math.prod(shape)).reshape(shape)
        return jt.Density(_category, rows, args=(table,), **options)
    options["breakpoints"] = () if loc is None else (loc,)
    leaves, structure = jax.tree.flatten(base)
    if not shape or not leaves:
        return jt.Density(
            _LogProb(_unbatched(base) if shape else base, base.is_discrete), **options
        )
    used = tuple(_is_elementwise(np.shape(x), shape) for x in leaves)
    function = _LogProb(structure, base.is_discrete, used)
    try:
        return jt.Density(function, *itertools.compress(leaves, used), **options)
    except (AttributeError, IndexError, TypeError) as error:
        raise TypeError(
            f"{name} cannot be a base: its batch has parameters that are not one number for each "
            "element; give its log-density to jt.Density"
        ) from error


def _is_elementwise(own: tuple[int, ...], batch: tuple[int, ...]) -> bool:
    sizes = zip(own[::-1], batch[::-1], strict=False)
    return len(own) <= len(batch) and all(n in (1, m) for n, m in sizes)
