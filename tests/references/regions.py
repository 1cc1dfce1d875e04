"""Exact masses and moments of regions that are no boxes, and of the t on a box."""

import itertools
import math

import numpy as np
from scipy import special, stats

from tests.references.boxes import one_factor


def grid_order(rows, columns):
    """The constraints for a table that rises along both axes, and their log-probability.

    For independent cells of one law, the hook length formula counts the orders that fit.
    """
    cells = np.eye(rows * columns).reshape(rows, columns, -1)
    matrix = np.vstack([np.diff(cells, axis=i).reshape(-1, rows * columns) for i in (0, 1)])
    return matrix, -sum(math.log(i + j + 1) for i in range(rows) for j in range(columns))


def _rule(edges, order=30):
    nodes, weights = special.roots_legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def polygon(corners, log_density):
    """The log-mass, mean and variances on a convex polygon, by Gauss rules on a fan of triangles.

    The panels shrink toward every edge, where a far region has its mass.
    """
    half = np.append(0, 0.5 ** np.arange(14, 0, -1))
    nodes, sizes = _rule(np.append(half, 1 - half[-2::-1]), 10)
    u, v = (x.ravel() for x in np.meshgrid(nodes, nodes, indexing="ij"))
    points, weights = [], []
    for b, c in itertools.pairwise(corners[1:] - corners[0]):
        points.append(corners[0] + u[:, None] * (b + v[:, None] * (c - b)))
        weights.append(np.outer(sizes, sizes).ravel() * u * abs(b[0] * c[1] - b[1] * c[0]))
    points, weights = np.vstack(points), np.hstack(weights)
    logs = log_density(points) + np.log(weights)
    shares = special.softmax(logs)
    mean = shares @ points
    return special.logsumexp(logs), mean, shares @ (points - mean) ** 2


def sides(corners):
    """The matrix and the lower bounds of a polygon whose corners run counterclockwise."""
    along = np.roll(corners, -1, 0) - corners
    matrix = np.column_stack([-along[:, 1], along[:, 0]])
    return matrix, (matrix * corners).sum(1)


def t_box(df, loadings, low, high, log_s):
    """The log-mass, mean and variances of a t, as normal boxes mixed over the range `log_s`."""
    nodes, weights = _rule(np.linspace(*log_s, 9), 10)
    s, low, high = np.exp(nodes), np.asarray(low, float), np.asarray(high, float)
    cases = [one_factor(loadings, x * low, x * high) for x in s]
    logs = stats.chi2.logpdf(df * s**2, df) + np.log(2 * df * s**2 * weights)
    logs += [case.log_mass for case in cases]
    shares, means = special.softmax(logs), np.array([case.mean for case in cases]) / s[:, None]
    variances = np.array([case.variance for case in cases]) / s[:, None] ** 2
    mean = shares @ means
    return special.logsumexp(logs), mean, shares @ (variances + (means - mean) ** 2)
