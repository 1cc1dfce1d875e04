"""A user's scalar function as a value: a pytree of the numbers that it read when it was given."""

import contextlib
import dataclasses
import functools
import pickle
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._backend.context import on_a_mesh
from jaxtrunc._backend.jaxprs import Trace, trace
from jaxtrunc._core import inputs


class _Gap:
    """Stands for a leaf that was taken out."""


@dataclasses.dataclass(frozen=True)
class _Hollow:
    """A callable pytree without its traced leaves, which it takes as its first argument."""

    tree: Any

    @classmethod
    def of(cls, function: Any) -> tuple[Callable[..., Any], list[Array]]:
        tree = function
        if type(function) is functools.partial:
            tree = jax.tree_util.Partial(function.func, *function.args, **function.keywords)
        if not (traced := [x for x in jax.tree.leaves(tree) if _is_traced(x)]):
            return functools.partial(_call_whole, function), []
        return cls(jax.tree.map(lambda x: _Gap if _is_traced(x) else x, tree)), traced

    def __call__(self, traced: list[Array], *values: Any) -> Any:
        missing = iter(traced)
        return jax.tree.map(lambda x: next(missing) if x is _Gap else x, self.tree)(*values)


def _call_whole(function: Callable[..., Any], _: list[Array], *values: Any) -> Any:
    return function(*values)


def _is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


@dataclasses.dataclass(frozen=True)
class _Program:
    """The static part. Equal programs share compiled code, whichever function they came from."""

    identity: tuple[Any, ...]
    name: str = dataclasses.field(compare=False)
    traces: dict[str, Trace] = dataclasses.field(compare=False, repr=False)
    # Kept for pickles and meshes, but not if it holds a tracer, which would leak.
    function: Callable[..., Any] | None = dataclasses.field(compare=False, repr=False)
    examples: dict[str, Any] = dataclasses.field(compare=False, repr=False)

    def __deepcopy__(self, memo: Any) -> "_Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.function is None:
            raise pickle.PicklingError(
                f"{self.name} closed over traced values; pass them as params or args instead"
            )
        outlines = {kind: traced.outline for kind, traced in self.traces.items()}
        return _load, (self.name, self.function, self.examples, outlines)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """The function is traced at once, in each precision, so no later change can reach it."""

    own: list[Array]  # the traced leaves of a callable object
    arrays: dict[str, list[Array]]  # for each precision: the arrays that it closed over
    floats: dict[str, list[Array]] | None  # and the Python numbers, once it is `opened`
    program: _Program = dataclasses.field(metadata={"static": True})
    # Until then they are no leaves, so that an optimiser cannot change the formula.
    numbers: tuple[tuple[str, bytes], ...] = dataclasses.field(
        metadata={"static": True}, default=()
    )

    @classmethod
    def of(cls, name: str, function: Any, examples: dict[str, tuple[Any, ...]]) -> "Closure":
        """`examples` are the arguments in each precision. Only the first must work."""
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
        hollow, own = _Hollow.of(function)
        given = {kind: (own, *example) for kind, example in examples.items()}
        program, arrays, floats = _program(name, hollow, given, function)
        return cls(own, arrays, None, program, _packed(floats))

    def opened(self) -> "Closure":
        """The same with its numbers as leaves, so that others of the same code share a program."""
        if self.floats is not None:
            return self
        floats = {kind: list(np.frombuffer(data, kind)) for kind, data in self.numbers}
        return dataclasses.replace(self, floats=floats, numbers=())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Up to release 0.3.0 the numbers were leaves. Those of a stack of laws stay so.
        if "numbers" not in state and not any(map(np.ndim, jax.tree.leaves(state["floats"]))):
            state = state | {"floats": None, "numbers": _packed(state["floats"])}
        vars(self).update(state)

    def typed_leaves(self) -> list[Any]:
        """The arrays that have a say in the precision."""
        return [self.own, self.arrays[next(iter(self.program.traces))]]

    def __call__(self, dtype: np.dtype, *values: Any) -> Array:
        program, arguments = self.program, (self.own, *values)
        kind = dtype.name if dtype.name in program.traces else next(iter(program.traces))
        traced = program.traces[kind]
        if program.function is not None and on_a_mesh(arguments):
            # A jaxpr's types name its mesh. The new one still gets the numbers of the old.
            traced = trace(program.name, program.function, *arguments)[0]
            if traced.outline != program.traces[kind].outline:
                raise ValueError(
                    f"{program.name} has changed since the law was made, and a device mesh needs "
                    "a new trace of it; make the law again"
                )
        floats: Any = self.opened().floats
        return traced.run(self.arrays[kind], floats[kind], arguments).astype(dtype)


def opened(tree: Any) -> Any:
    """A pytree with each `Closure` in it opened."""

    def is_closure(node: Any) -> bool:
        return isinstance(node, Closure)

    return jax.tree.map(lambda x: x.opened() if is_closure(x) else x, tree, is_leaf=is_closure)


def _packed(floats: dict[str, list[Any]]) -> tuple[tuple[str, bytes], ...]:
    return tuple((kind, np.array(numbers, kind).tobytes()) for kind, numbers in floats.items())


def _program(
    name: str, function: Callable[..., Any], examples: dict[str, Any], source: Any
) -> tuple[_Program, dict[str, list[Array]], dict[str, list[Array]]]:
    traces: dict[str, Trace] = {}
    arrays, floats = {}, {}
    for kind, example in examples.items():
        # A function may be written for one precision alone.
        with contextlib.suppress(*((Exception,) if traces else ())):
            traces[kind], read, numbers = trace(name, function, *example)
            arrays[kind] = [
                inputs.on_device(x if isinstance(x, Array) else np.asarray(x)) for x in read
            ]
            floats[kind] = list(np.array(numbers, kind))
    leaks = any(map(_is_traced, jax.tree.leaves(arrays))) and not on_a_mesh((arrays, examples))
    identity: tuple[Any, ...] = tuple((kind, traced.digest) for kind, traced in traces.items())
    if any(traced.opaque for traced in traces.values()):
        # The program keeps its source alive, so that no other gets the same id.
        identity += (
            id(source) if isinstance(function, functools.partial) and not leaks else object(),
        )
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), x.dtype), examples)
    kept = {kind: shapes[kind] for kind in traces}
    return _Program(identity, name, traces, None if leaks else function, kept), arrays, floats


def _load(name: str, function: Any, examples: dict[str, Any], outlines: dict[str, Any]) -> _Program:
    """Traces a pickled function again. The numbers that it read come from the pickle."""
    usable = {
        kind: example
        for kind, example in examples.items()
        if jax.dtypes.canonicalize_dtype(kind) == kind
    }
    program = _program(name, function, usable or examples, function)[0]
    for kind, traced in program.traces.items():
        if traced.outline[0] != outlines[kind][0]:
            raise pickle.UnpicklingError(f"{name} reads other values than when it was pickled")
        if traced.outline != outlines[kind]:
            warnings.warn(f"{name} takes other steps than when it was pickled", stacklevel=2)
    return program


# A concrete array with more numbers is a table, and becomes part of the program.
_MOST_NUMBERS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Numbers:
    """An array as its numbers, or as the bytes of a table."""

    each: tuple[Array, ...]
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    table: tuple[bytes, str] | None = dataclasses.field(metadata={"static": True}, default=None)

    def array(self) -> Any:
        flat = jnp.stack(self.each) if self.table is None else np.frombuffer(*self.table)
        return flat.reshape(self.shape)


def scattered(closure: Closure) -> Closure:
    """The closure with each array as single numbers, so that each can be a batch's parameter."""

    def parts(x: Array) -> Any:
        known = inputs.concrete(x)
        if known is not None and not 0 < x.size <= _MOST_NUMBERS:
            return _Numbers((), x.shape, (known.tobytes(), known.dtype.name))
        return _Numbers(tuple((x if known is None else known).ravel()), x.shape) if x.ndim else x

    return jax.tree.map(parts, closure)


def at_each(closure: Closure, dtype: Any, x: Array, params: tuple[Array, ...] = ()) -> Array:
    """The function of a scattered closure at x and the `params`, element by element."""
    leaves, structure = jax.tree.flatten(closure)

    def is_array(node: Any) -> bool:
        return isinstance(node, _Numbers)

    def scalar(x: Array, *numbers: Array) -> Array:
        whole = jax.tree.unflatten(structure, numbers[len(params) :])
        whole = jax.tree.map(lambda a: a.array() if is_array(a) else a, whole, is_leaf=is_array)
        return whole(np.dtype(dtype), x, *numbers[: len(params)])

    with jax.numpy_rank_promotion("allow"):
        return jnp.vectorize(scalar)(x, *params, *leaves)
