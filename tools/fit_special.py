"""Fit the coefficients in `jaxtrunc/_special/stirling.py` and `mills.py`, and print them."""

import mpmath as mp

mp.mp.dps = 80
MILLS_PIVOT = 4


def chebyshev_points(count):
    return [(1 - mp.cospi((i + mp.mpf(0.5)) / count)) / 2 for i in range(count)]


def horner(coefficients, x):
    return sum(c * x**i for i, c in enumerate(coefficients))


def scaled_remainder(w):
    z = 1 / w
    return z * (mp.loggamma(z) - (z - 0.5) * mp.log(z) + z - mp.log(2 * mp.pi) / 2)


def scaled_excess(y):
    z = MILLS_PIVOT * (1 + y) / (1 - y)
    return (z + MILLS_PIVOT) * (mp.npdf(z) / mp.ncdf(-z) - z)


def fit(function, points, top, bottom):
    """Rational least squares, reweighted by the last denominator (Sanathanan and Koerner)."""
    values, denominator = [function(x) for x in points], [1]
    for _ in range(6 if bottom else 1):
        rows, sides = [], []
        for x, value in zip(points, values, strict=True):
            weight = 1 / (horner(denominator, x) * value)
            row = [x**i for i in range(top + 1)] + [-value * x**i for i in range(1, bottom + 1)]
            rows.append([weight * entry for entry in row])
            sides.append(weight * value)
        solution = list(mp.lu_solve(mp.matrix(rows), mp.matrix(sides)))
        numerator, denominator = solution[: top + 1], [1, *solution[top + 1 :]]
    error = max(
        abs(horner(numerator, x) / horner(denominator, x) / value - 1)
        for x, value in zip(points, values, strict=True)
    )
    return [float(c) for c in numerator], [float(c) for c in denominator], float(error)


if __name__ == "__main__":
    unit = chebyshev_points(120)
    for degree in (3, 8):
        print("stirling", *fit(scaled_remainder, unit, degree, degree), sep="\n")
    # A little below z = 0, since the slope is used too, and a fit's slope is worst at its ends.
    for degree in (13, 29):
        print("mills", *fit(scaled_excess, [1 - 2.06 * x for x in unit], degree, 0), sep="\n")
