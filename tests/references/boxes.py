"""Boxes whose masses and moments reduce to one-dimensional integrals. Nothing is from jaxtrunc."""

from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy import special

from tests.references.generate import march


class Case(NamedTuple):
    """N(0, covariance) between `low` and `high`."""

    covariance: np.ndarray
    low: np.ndarray
    high: np.ndarray
    log_mass: float
    mean: np.ndarray
    variance: np.ndarray


def _panels(edges, order=20):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def _standard(low, high):
    """The log-mass, mean and variance of a standard normal between two bounds."""
    near, far = np.where(low > 0, -low, high), np.where(low > 0, -high, low)
    log_mass = special.log_ndtr(near)
    log_mass = log_mass + np.log(-np.expm1(special.log_ndtr(far) - log_mass))
    low, high = np.nan_to_num([low, high], posinf=1e9, neginf=-1e9)
    first, last = (np.exp(-x * x / 2 - np.log(2 * np.pi) / 2 - log_mass) for x in (low, high))
    return log_mass, first - last, 1 + low * first - high * last - (first - last) ** 2


def one_factor(loadings, low, high):
    """x = loadings f + noise, with unit variances. Given f, the coordinates are independent."""
    loadings, low, high = np.array(np.broadcast_arrays(loadings, low, high), float)
    noise = np.sqrt(1 - loadings**2)

    def given(f):
        centre = f[:, None] * loadings
        log_mass, mean, variance = _standard((low - centre) / noise, (high - centre) / noise)
        return log_mass.sum(1) - f * f / 2, centre + noise * mean, noise**2 * variance

    f = np.linspace(-1000, 1000, 101)
    for _ in range(3):
        height = given(f)[0]
        kept = np.flatnonzero(height > height.max() - 45)
        f = np.linspace(f[max(kept[0] - 1, 0)], f[min(kept[-1] + 1, 100)], 101)
    f, weights = _panels(f[::4])
    height, means, variances = given(f)
    total = special.logsumexp(height, b=weights)
    weights = weights * np.exp(height - total)
    mean = weights @ means
    covariance = np.outer(loadings, loadings) + np.diag(noise**2)
    variance = weights @ (variances + (means - mean) ** 2)
    return Case(covariance, low, high, total - np.log(2 * np.pi) / 2, mean, variance)


def chain(size, correlation, low, high):
    """A stationary autoregression between two numbers, by its forward and backward recursions."""
    x, weights = _panels(np.linspace(low, min(high, max(low, 0) + 10), 21))
    noise = 1 - correlation**2
    step = np.exp(-((x - correlation * x[:, None]) ** 2) / (2 * noise)) * weights
    step /= np.sqrt(2 * np.pi * noise)
    forward, backward = [np.exp(-x * x / 2) * weights / np.sqrt(2 * np.pi)], [np.ones_like(x)]
    for _ in range(size - 1):
        forward.append(forward[-1] @ step), backward.append(step @ backward[-1])
    mass = forward[-1].sum()
    marginals = np.array(forward) * backward[::-1] / mass
    mean, places = marginals @ x, np.arange(size)
    covariance, ones = correlation ** np.abs(places - places[:, None]), np.ones(size)
    return Case(covariance, low * ones, high * ones, np.log(mass), mean, marginals @ x**2 - mean**2)


def pair(correlation, low, high):
    """Two coordinates, in mpmath. It follows walls and slivers that `one_factor` cannot."""
    with mp.workdps(40):
        rho, ends = (
            mp.mpf(float(correlation)),
            [list(map(mp.mpf, map(float, x))) for x in (low, high)],
        )
        first, second = (
            _marginal(rho, *np.array(ends).T[order].ravel()) for order in ([0, 1], [1, 0])
        )
    covariance = np.array([[1, correlation], [correlation, 1]], float)
    return Case(
        covariance, np.array(low), np.array(high), first[0], *np.array([first, second]).T[1:]
    )


def _marginal(rho, low, high, other_low, other_high):
    noise = mp.sqrt(1 - rho * rho)

    def height(x):
        a, b = ((end - rho * x) / noise for end in (other_low, other_high))
        a, b = (-b, -a) if a > 0 else (a, b)
        return mp.log(mp.ncdf(b) - mp.ncdf(a)) - (x * x + mp.log(2 * mp.pi)) / 2

    a, b = max(low, -1e4), min(high, 1e4)
    for _ in range(120):  # the density is log-concave
        left, right = (2 * a + b) / 3, (a + 2 * b) / 3
        a, b = (left, b) if height(left) < height(right) else (a, right)
    nodes = [node for end in (low, high) for node in march(height, a, end, lambda x: 0)]
    masses = [(x, weight * mp.exp(height(x))) for x, weight in nodes]
    total = sum(mass for _, mass in masses)
    mean = sum(x * mass for x, mass in masses) / total
    variance = sum((x - mean) ** 2 * mass for x, mass in masses) / total
    return float(mp.log(total)), float(mean), float(variance)


def pair_slopes(correlation, low, high, log_mass):
    """Those of a pair's log-mass in its correlation, `low` and `high`, after Plackett (1954).

    Also the sizes of the terms that each is a sum of.
    """
    with mp.workdps(60):
        rho, mass = mp.mpf(float(correlation)), mp.exp(log_mass)
        noise = mp.sqrt(1 - rho * rho)
        ends = [list(map(mp.mpf, map(float, x))) for x in (low, high)]
        signs = {0: -1, 1: 1}

        def edge(side, i):
            if not mp.isfinite(x := ends[side][i]):
                return 0
            a, b = ((end[1 - i] - rho * x) / noise for end in ends)
            a, b = (-b, -a) if a > 0 else (a, b)
            return signs[side] * mp.npdf(x) * (mp.ncdf(b) - mp.ncdf(a)) / mass

        corners = [
            signs[j] * signs[k] * mp.npdf(x) * mp.npdf(y, rho * x, noise) / mass
            for j in signs
            for k in signs
            if mp.isfinite(x := ends[j][0]) and mp.isfinite(y := ends[k][1])
        ]
        slopes = np.array([sum(corners), *(edge(side, i) for side in signs for i in (0, 1))], float)
    return slopes, np.r_[float(sum(map(abs, corners))), np.abs(slopes[1:])]
