"""Derivatives of an integral or a sum by Leibniz's rule, so that no loop is differentiated.

The derivative of the integral of f is the integral of the derivative of f, plus f at each end that
moves. Where f is h times a density with the score s, that integrand is (h' + h s) times the
density. A higher derivative is the same rule again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxtrunc._backend.jaxprs import without_closure
from jaxtrunc._special.derivatives import chain, moving, unit_step, with_leaves
from jaxtrunc._special.elementary import tiny

Function = Callable[[Array], tuple[Array, ...]]


def integral(
    rule: Partial, function: Function, node: Array, ends: tuple[Array, ...] = ()
) -> tuple[Array, ...]:
    """`rule(function, number of its results)`, differentiable in what `function` closes over.

    `function` works element by element, on arrays like `node`. The rule must be linear in it, and
    gets no derivatives itself. `ends` are the lower and upper limit, if they may move. The rule
    must then take a `gain`, by which it multiplies its weights.
    """
    opened, size, constants = without_closure(function, node)
    return _integral(opened, size, constants, ends, lax.stop_gradient(rule))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _integral(function: Any, size: int, constants: Any, ends: Any, rule: Partial) -> Any:
    return rule(functools.partial(function, constants), size)


@functools.partial(_integral.defjvp, symbolic_zeros=True)
def _integral_jvp(function: Any, size: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (constants, ends, rule), places, count = primals, moving(tangents[0]), len(primals[0])

    def steps(constants: list[Array]) -> list[Array]:
        return [unit_step(constants[i]) for i in places]

    def with_partials(extended: list[Array], t: Array) -> tuple[Array, ...]:
        constants = extended[:count]

        def along(i: int, unit: Array) -> Any:
            return jax.jvp(
                lambda x: function(with_leaves(constants, [i], [x]), t), (constants[i],), (unit,)
            )

        # Forming the steps here would cost a CPU more kernels, and saves an accelerator memory.
        units = lax.platform_dependent(
            cpu=lambda: extended[count:], default=lambda: steps(constants)
        )
        pairs = list(map(along, places, units))
        values = pairs[0][0] if pairs else function(constants, t)
        return *values, *(slope for pair in pairs for slope in pair[1])

    extended = [*constants, *steps(constants)]
    gain, undo = rule.keywords.get("gain"), None
    if ends and gain is None:
        # A partial's integral may be about the square of the width, which would underflow.
        width = lax.stop_gradient(ends[1] - ends[0])
        undo = jnp.where((width > 0) & (width < tiny(width) ** (1 / 3)), width, 1)
        rule = Partial(rule.func, *rule.args, gain=1 / undo)
    flat = _integral(with_partials, size * (1 + len(places)), extended, ends, rule)
    totals, *partials = (flat[i : i + size] for i in range(0, len(flat), size))
    slopes = chain(totals, partials, [(constants[i], tangents[0][i]) for i in places])
    if undo is not None:
        totals, slopes = (tuple(undo * x for x in each) for each in (totals, slopes))
    for i in moving(tangents[1]):
        step, values = (2 * i - 1) * tangents[1][i], function(constants, ends[i])
        step = step if gain is None else gain * step
        slopes = tuple(slope + step * value for slope, value in zip(slopes, values, strict=True))
    return totals, slopes
