"""A user's scalar function, split into what is static and the arrays that it closes over."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@dataclass(frozen=True)
class Closure:
    """Equal closures compute the same thing from the same constants, so they share compiled code.

    `jax.closure_convert` would leave some tracers inside, and keep stale values of the rest.
    """

    function: Callable[..., Any] = field(repr=False)
    text: str = field(repr=False)
    jaxpr: Any = field(compare=False, repr=False)

    @classmethod
    def of(
        cls, name: str, function: Callable[..., Any], *example: Any
    ) -> tuple["Closure", list[Array]]:
        """Traces `function`, and returns it with its constants."""
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
        traced, result = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(
            *example
        )
        if getattr(result, "shape", None) != ():
            raise ValueError(
                f"{name} must return one number for scalar x and params, got {result}; "
                "pass data that should not broadcast in args"
            )
        return cls(function, str(traced.jaxpr), traced.jaxpr), list(traced.consts)

    def __call__(self, constants: list[Array], *values: Any) -> Array:
        if not constants:
            return jnp.asarray(self.function(*values))
        leaves = jax.tree.leaves(values)
        kinds = (
            [variable.aval.dtype for variable in self.jaxpr.invars[-len(leaves) :]]
            if leaves
            else []
        )
        leaves = [jnp.asarray(leaf).astype(kind) for leaf, kind in zip(leaves, kinds, strict=True)]
        return jax.core.eval_jaxpr(self.jaxpr, constants, *leaves)[0]
