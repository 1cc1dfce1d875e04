"""Functions as fixed programs, with the numbers that they read made inputs.

`jax.closure_convert` would leave some tracers inside, and keep stale values of the rest.
"""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

# Steps that only adapt types to a mesh, and so differ between two traces of one function.
_CASTS = {"convert_element_type", "pvary", "pcast", "reshard", "mesh_cast", "broadcast_in_dim"}
_JAX_FOLDER = str(Path(jax.__file__).parent)


class Trace(NamedTuple):
    """A jaxpr whose inputs are the arrays that the function read, its floats, then its own."""

    jaxpr: Any
    digest: str  # equal for traces that compute the same from the same inputs, unless `opaque`
    opaque: bool  # whether it holds Python code, such as a callback or a user's derivative
    outline: tuple[Any, ...]  # what traces on other meshes, or in other processes, share

    def run(self, arrays: list[Array], floats: list[Array], values: Any) -> Array:
        """The result. Floats written in the code are no parameters, so they get no gradient."""
        leaves = [*arrays, *jax.lax.stop_gradient(floats), *jax.tree.leaves(values)]
        typed = (
            jnp.asarray(leaf).astype(variable.aval.dtype).reshape(variable.aval.shape)
            if not jax.dtypes.issubdtype(variable.aval.dtype, jax.dtypes.prng_key)
            else leaf
            for leaf, variable in zip(leaves, self.jaxpr.invars, strict=True)
        )
        return jax.core.eval_jaxpr(self.jaxpr, [], *typed)[0]


def trace(
    name: str, function: Callable[..., Any], *example: Any
) -> tuple[Trace, list[Any], list[float]]:
    """The trace of a scalar function, and the arrays and floats that it read."""
    # A new function each time, since JAX would answer for an old one from its cache.
    closed, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*example)
    if getattr(result, "shape", None) != ():
        raise ValueError(
            f"{name} must return one number for scalar arguments, got {result}; give it other "
            "data through the args of jt.LogConcave, or map over the data with jax.vmap"
        )
    old, variables, floats = closed.jaxpr, [], []

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or not _is_float(atom.aval):
            return atom
        variables.append(core.Var(atom.aval))
        floats.append(float(atom.val))
        return variables[-1]

    steps = [step.replace(invars=list(map(lifted, step.invars))) for step in old.eqns]
    results = list(map(lifted, old.outvars))
    jaxpr = old.replace(
        constvars=[], invars=[*old.constvars, *variables, *old.invars], eqns=steps, outvars=results
    )
    hidden, digest = list(_hidden(jaxpr)), hashlib.sha256(str(jaxpr).encode())
    for part in hidden:
        digest.update(part or b"")
    outline = (
        tuple(variable.aval.shape for variable in jaxpr.invars),
        tuple(step.primitive.name for step in steps if step.primitive.name not in _CASTS),
        tuple(part for step in steps for part in _literals(step.invars)),
    )
    return Trace(jaxpr, digest.hexdigest(), None in hidden, outline), list(closed.consts), floats


def _is_float(aval: Any) -> bool:
    return aval.shape == () and jnp.issubdtype(aval.dtype, jnp.floating)


def _literals(atoms: Any) -> Iterator[bytes]:
    return (_content(atom.val) for atom in atoms if isinstance(atom, core.Literal))


def _content(value: Any) -> bytes:
    is_key = isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def _hidden(jaxpr: Any) -> Iterator[bytes | None]:
    """The numbers that a jaxpr's text leaves out, and None for each piece of foreign code."""
    yield from map(_content, getattr(jaxpr, "consts", ()))
    for step in jaxpr.eqns:
        yield from _literals(step.invars)
        for value in step.params.values():
            for item in value if isinstance(value, tuple) else (value,):
                if hasattr(item, "eqns"):
                    yield from _hidden(item)
        if "callback" in step.primitive.name or step.primitive.name.startswith("custom_"):
            body = step.params.get("call_jaxpr")
            source = "" if body is None else getattr(body, "jaxpr", body).debug_info.func_src_info
            if _JAX_FOLDER not in str(source):
                yield None


def without_closure(function: Callable[[Array], Any], example: Array) -> tuple[Any, int, list[Any]]:
    """A function of (constants, x), the number of its results, and the constants that it read."""
    traced = jax.make_jaxpr(function)(example)
    jaxpr = traced.jaxpr
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])

    def opened(constants: list[Array], x: Array) -> tuple[Array, ...]:
        return tuple(jax.core.eval_jaxpr(jaxpr, [], *constants, x))

    return opened, len(jaxpr.outvars), list(traced.consts)
