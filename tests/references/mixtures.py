"""A mixture of normals on a union of intervals, in mpmath's closed forms."""

import mpmath as mp
import numpy as np


def _between(low, high):
    """The standard normal's probability, from the nearer tail."""
    if low >= high:
        return mp.mpf(0)
    return mp.ncdf(-low) - mp.ncdf(-high) if low > 0 else mp.ncdf(high) - mp.ncdf(low)


class Normals:
    """`parts` are (weight, loc, scale, low, high). Call it with enough `mp.workdps`."""

    def __init__(self, parts):
        self.parts = [tuple(map(mp.mpf, part)) for part in parts]
        self.masses = [w * _between((a - m) / s, (b - m) / s) for w, m, s, a, b in self.parts]
        self.total = sum(self.masses)
        self.weights = [mass / self.total for mass in self.masses]

    def pdf(self, x):
        inside = (part for part in self.parts if part[3] <= x <= part[4])
        return sum(w * mp.npdf(x, m, s) for w, m, s, _, _ in inside) / self.total

    def between(self, low, high):
        each = (
            w * _between((max(a, low) - m) / s, (min(b, high) - m) / s)
            for w, m, s, a, b in self.parts
        )
        return sum(each) / self.total

    def moment(self, order, centre=0):
        """E (X - centre)**order, for an order of 1 or 2."""
        total = 0
        for mass, (w, m, s, a, b) in zip(self.masses, self.parts, strict=True):
            ends = [(sign * w, (x - m) / s) for sign, x in ((1, a), (-1, b)) if mp.isfinite(x)]
            first = s * sum(c * mp.npdf(z) for c, z in ends)
            second = s * s * (mass + sum(c * z * mp.npdf(z) for c, z in ends))
            m -= centre
            total += m * mass + first if order == 1 else m * m * mass + 2 * m * first + second
        return total / self.total


def gradient(function, point):
    """By central differences at the working precision. It is 0 in an infinite input."""
    point, h = list(map(mp.mpf, point)), mp.mpf(10) ** -25

    def slope(i):
        up, down = ([*point[:i], point[i] + step, *point[i + 1 :]] for step in (h, -h))
        return (function(up) - function(down)) / (2 * h)

    return np.array([float(slope(i)) if mp.isfinite(x) else 0 for i, x in enumerate(point)])
