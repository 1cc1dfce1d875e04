"""Polynomials by Estrin's scheme, and Gauss-Legendre rules.

Horner's scheme is one long chain of products, for which a processor has to wait.
"""

import functools
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The sum of `coefficients[i] * x**i`."""
    terms: list[Any] = list(coefficients)
    if len(terms) < 2:
        return jnp.full_like(x, sum(terms))
    while True:
        merged = [a + x * b for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms = merged + terms[2 * len(merged) :]
        if len(terms) == 1:
            return terms[0]
        x = x * x


@polynomial.defjvp
def _polynomial_jvp(
    coefficients: Sequence[float], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    # JAX's own derivative shares every step of the scheme, and XLA then stores each.
    slopes = tuple(i * coefficient for i, coefficient in enumerate(coefficients))[1:]
    return polynomial(coefficients, *primals), polynomial(slopes, *primals) * tangents[0]


def divided_difference(coefficients: Sequence[float], x: Any, y: Any) -> tuple[Any, Any]:
    """P(x), and (P(x) - P(y)) / (x - y) without the subtraction. One may be a Python float."""
    pairs = zip(coefficients[::2], [*coefficients[1::2], 0.0], strict=False)
    terms: list[Any] = [(a + x * b if b else a, b) for a, b in pairs]
    gap: Any = None  # the divided difference of the current power of x
    while len(terms) > 1:
        gap, x, y = x + y if gap is None else gap * (x + y), x * x, y * y
        merged = [
            (a + x * b, (da + gap * b) + y * db)
            for (a, da), (b, db) in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms = merged + terms[2 * len(merged) :]
    return terms[0]


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in (0, 1) and their weights.

    NumPy's weights are off by up to 100 ulp, and its nodes near an end have few digits of their
    distance from it. Newton's method in 28 digits mends both.
    """
    nodes, weights = [], []
    for x in map(Decimal, np.polynomial.legendre.leggauss(order)[0]):
        for _ in range(2):
            before, value = Decimal(1), x
            for k in range(2, order + 1):
                before, value = value, ((2 * k - 1) * x * value - (k - 1) * before) / k
            slope = order * (x * value - before) / (x * x - 1)
            x -= value / slope
        nodes.append((1 + x) / 2)
        weights.append(1 / ((1 - x * x) * slope * slope))
    return np.array(nodes, float), np.array(weights, float)
