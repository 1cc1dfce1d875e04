"""Gauss-Legendre rules."""

import functools
from decimal import Decimal

import numpy as np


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
