"""Any NumPyro distribution on the line or the integers as a `jt.Density`, or the reason why not."""

import copy
import dataclasses
import math
import os
import pickle
from collections.abc import Iterator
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
# Some of NumPyro's densities are approximations, which integrate to 1 only this closely.
_ROUNDING = 1e-5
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


def laws_in(law: Any) -> Iterator[Any]:
    """A distribution and those that it is made from. Not every one can be flattened."""
    if isinstance(law, dist.Distribution):
        yield law
        for value in vars(law).values():
            for part in value if isinstance(value, list | tuple) else (value,):
                yield from laws_in(part)


def refusal(base: Any) -> str | None:
    """Why a base has no density that could be cut, if so."""
    if not isinstance(base, dist.Distribution):
        return "it is neither a jaxtrunc family nor a NumPyro distribution"
    if base.event_shape:
        return "it is not univariate; apply to_event last"
    if isinstance(getattr(base, "censored", None), jt.Censored):
        return "it has point masses at its limits; cut its base first, and censor last"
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
class _Slot:
    """Stands for the parameter of this number, or with None for a leaf that must not be needed."""

    number: int | None


@dataclasses.dataclass(frozen=True)
class _LogProb:
    """That of a law, or of one element of a batch, given the leaves for its `_Slot`s.

    The law is kept as an object. The order of its leaves differs from one process to the next.
    """

    law: Any
    discrete: bool

    def __call__(self, x: Array, *leaves: Array) -> Array:
        return self.at(x, *leaves).reshape(())

    def at(self, x: Array, *leaves: Array) -> Array:
        def filled(slot: _Slot) -> Any:
            return None if slot.number is None else leaves[slot.number]

        law = _unbatched(jax.tree.map(filled, self.law)) if leaves else self.law
        return law.log_prob(x.astype(int) if self.discrete else x)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.3.0 kept a batch's tree structure, and which of its leaves are given.
        if used := state.pop("used", ()):
            law = state["law"] = state["law"].unflatten(_slots(used))
            # Another seed mostly shows in the shapes, which are stored in such an order too.
            seeded = os.environ.get("PYTHONHASHSEED", "random") != "random"
            if len(used) > 1 and not (seeded and law.batch_shape and law.event_shape == ()):
                raise pickle.UnpicklingError(
                    "release 0.3.0 stored this NumPyro base's parameters in an order that only its "
                    "own PYTHONHASHSEED can tell; set that, or make the law again"
                )
        vars(self).update(state)


def _slots(used: Any) -> list[_Slot]:
    return [_Slot(sum(used[:i]) if given else None) for i, given in enumerate(used)]


def _category(k: Array, row: Array, table: Array) -> Array:
    return table[row.astype(int), k.astype(int)]


def _landmarks(base: Any) -> tuple[Any, ...]:
    """Where its mass is known to lie."""
    if (loc := getattr(base, "loc", None)) is not None:
        return (loc,)
    try:
        with jax.ensure_compile_time_eval():
            mean = jax.lax.stop_gradient(jnp.asarray(base.mean))
            return (jnp.where(jnp.abs(mean) < 1e9, mean, 0),)
    except (NotImplementedError, ValueError):
        return ()


def as_density(base: Any) -> jt.Density:
    """The leaves of a batch become the density's parameters."""
    name, shape, ends = type(base).__name__, base.batch_shape, ends_of(base.support)
    if ends is None:
        raise TypeError(f"{name} cannot be a base: its support {base.support} is not an interval")
    for part in laws_in(base):
        if not part.event_shape and (reason := refusal(part)) is not None:
            raise TypeError(f"{name} cannot be a base, as it holds {type(part).__name__}: {reason}")
    options = {"support": ends, "discrete": base.is_discrete}
    if isinstance(base, dist.CategoricalLogits | dist.CategoricalProbs):
        logs = base.logits if isinstance(base, dist.CategoricalLogits) else jnp.log(base.probs)
        table = jnp.broadcast_to(logs, (*shape, logs.shape[-1])).reshape(-1, logs.shape[-1])
        rows = np.arange(math.prod(shape)).reshape(shape)
        return jt.Density(_category, rows, args=(table,), **options)
    function, given = _LogProb(base, base.is_discrete), []
    if shape:
        leaves, structure = jax.tree.flatten(base)
        used = [_is_elementwise(np.shape(x), shape) for x in leaves]
        given = [x for x, is_used in zip(leaves, used, strict=True) if is_used]
        law = jax.tree.unflatten(structure, _slots(used)) if given else _unbatched(base)
        function = _LogProb(law, base.is_discrete)
        if not _takes_batches(function, given):
            raise TypeError(
                f"{name} cannot be a base: its batch has parameters that are not one number for "
                "each element; give its log-density to jt.Density"
            )
    law = jt.Density(function, *given, breakpoints=_landmarks(base), **options)
    try:
        law._require_total(_ROUNDING)
    except ValueError as error:
        raise ValueError(f"{name} as a jt.Density: {error}") from error
    return law


def _is_elementwise(own: tuple[int, ...], batch: tuple[int, ...]) -> bool:
    sizes = zip(own[::-1], batch[::-1], strict=False)
    return len(own) <= len(batch) and all(n in (1, m) for n, m in sizes)


def _takes_batches(function: _LogProb, leaves: list[Any]) -> bool:
    """Whether each axis of a leaf is one of the batch. A vector's may just have the same length."""

    def traced(wide: int | None) -> Any:
        each = (
            jax.ShapeDtypeStruct((7,) * (i == wide), jnp.result_type(x))
            for i, x in enumerate(leaves)
        )
        try:
            return jax.make_jaxpr(function.at)(1.0, *each)
        except (AttributeError, IndexError, TypeError, ValueError):
            return None

    def is_reduced(wide: int) -> bool:
        """Whether a vector in this leaf is read, and gives one number."""
        if (program := traced(wide)) is None:  # it may rely on its own batch_shape
            return False
        leaf = program.jaxpr.invars[1 + wide]
        is_read = any(x is leaf for step in program.jaxpr.eqns for x in step.invars)
        return is_read and program.out_avals[0].size == 1

    vectors = [i for i, x in enumerate(leaves) if np.size(x) > 1]
    return traced(None) is not None and not any(map(is_reduced, vectors))
