"""What JAX is doing around a call: tracing, sharding, or guarding transfers."""

import contextlib
import functools
import math
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def is_traced(tree: Any) -> bool:
    """Whether any leaf is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether no transformation is under way, not even of a call on concrete values."""
    return bool(get_opaque_trace_state() == _NO_TRACE)


def known_size(shape: tuple[int, ...]) -> int | None:
    """The number of elements, or None if it is symbolic, as under `jax.export`."""
    return None if any(map(jax.export.is_symbolic_dim, shape)) else math.prod(shape)


_UNGUARDED = contextlib.nullcontext()


def own_transfers() -> Any:
    """A context for the library's constants and checked input, which JAX's guard would refuse."""
    guarded = jax.config.jax_transfer_guard_host_to_device not in (None, "allow")
    return jax.transfer_guard_host_to_device("allow") if guarded else _UNGUARDED


def on_a_mesh(tree: Any) -> bool:
    """Whether a device mesh is set, or any leaf is on one."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree)]
    return not all(mesh.empty for mesh in (*meshes, jax.sharding.get_abstract_mesh()))


@functools.cache
def runs_on_a_cpu(default_device: Any) -> bool:
    """Asks a program, as every other choice between platforms does."""
    ask = jax.jit(lambda: jax.lax.platform_dependent(cpu=lambda: True, default=lambda: False))
    return bool(jax.device_get(ask()))
