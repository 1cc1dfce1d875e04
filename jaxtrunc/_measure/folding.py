"""A loop that sums its own derivatives in the same pass, to any order and in either mode."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrunc._special.pointwise import chain, moving, unit_step, with_leaf


class Schedule(Protocol):
    """A pytree that says which nodes a `fold` visits, round by round. It has no derivatives."""

    def pending(self, state: Any) -> Array:
        """Whether any element needs another round. It must turn false in a bounded time."""

    def advance(self) -> Self:
        """The schedule of the next round."""

    def visit(self, step: Callable[[Any, Any], Any], state: Any) -> Any:
        """Runs `step(state, node)` for this round's nodes."""

    def example(self) -> Any:
        """Some node."""


def fold(step: Callable[[Any, Any], Any], state: Any, schedule: Schedule) -> Any:
    """The state after all rounds. It is differentiable in what `step` closes over.

    `step` works element by element, and must leave a finished element as it is. Under `vmap` the
    loop runs only as long as some lane needs it, which may be no round at all.
    """
    state, schedule = lax.stop_gradient((state, schedule))
    opened, constants = opened_up(step, state, schedule.example())
    return _fold(opened, 0, constants, state, schedule)


def opened_up(
    function: Callable[..., Any], *example: Any
) -> tuple[Callable[..., Any], list[Array]]:
    """`function` with all that it closes over as a first argument, and that argument."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shape)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])

    def opened(constants: list[Array], *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(jaxpr, [], *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, leaves)

    return opened, list(traced.consts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fold(
    step: Callable[..., Any], order: int, constants: list[Array], state: Any, schedule: Any
) -> Any:
    def pending(carry: tuple[Any, Any]) -> Array:
        state, schedule = carry
        for _ in range(order):
            state = state[0]
        return schedule.pending(state)

    def round_(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        schedule = carry[1].advance()
        return schedule.visit(functools.partial(step, constants), carry[0]), schedule

    return lax.while_loop(pending, round_, (state, schedule))[0]


@functools.partial(_fold.defjvp, symbolic_zeros=True)
def _fold_jvp(step: Callable[..., Any], order: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (constants, state, schedule), places = primals, moving(tangents[0])

    count = len(constants)

    def with_partials(extended: list[Array], both: Any, node: Any) -> Any:
        constants, units = extended[:count], dict(zip(places, extended[count:], strict=True))

        def along(i: int, partial: Any) -> Any:
            return jax.jvp(
                lambda x, state: step(with_leaf(constants, i, x), state, node),
                (constants[i], both[0]),
                (units[i], partial),
            )

        pairs = list(map(along, places, both[1]))
        return pairs[0][0] if pairs else step(constants, both[0], node), [x[1] for x in pairs]

    start = state, [jax.tree.map(jnp.zeros_like, state) for _ in places]
    extended = [*constants, *(unit_step(constants[i]) for i in places)]
    state, partials = _fold(with_partials, order + 1, extended, start, schedule)
    return state, chain(state, partials, [(constants[i], tangents[0][i]) for i in places])
