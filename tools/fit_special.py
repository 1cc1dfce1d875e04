"""Fit the coefficients in `jaxtrunc/_special/`, and print them."""

import mpmath as mp

mp.mp.dps = 250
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
    return (z + MILLS_PIVOT) * (hazard(z) - z)


def scaled_next_excess(y):
    z = MILLS_PIVOT * (1 + y) / (1 - y)
    return (z + MILLS_PIVOT) * (1 / (hazard(z) - z) - z)


def hazard(z):
    return mp.npdf(z) / mp.ncdf(-z)


def radius(z):
    """√(-2 log P(Z > z))."""
    return mp.sqrt(-2 * mp.log(mp.ncdf(-z)))


def fit(points, values, top, bottom, sizes=None):
    """Rational least squares, reweighted by the last denominator (Sanathanan and Koerner).

    Errors are relative to `sizes`, or to the values.
    """
    data, denominator = list(zip(points, values, sizes or values, strict=True)), [1]
    for _ in range(6 if bottom else 1):
        rows, sides = [], []
        for x, value, size in data:
            weight = 1 / (horner(denominator, x) * size)
            row = [x**i for i in range(top + 1)] + [-value * x**i for i in range(1, bottom + 1)]
            rows.append([weight * entry for entry in row])
            sides.append(weight * value)
        solution = list(mp.lu_solve(mp.matrix(rows), mp.matrix(sides)))
        numerator, denominator = solution[: top + 1], [1, *solution[top + 1 :]]
    error = max(
        abs(horner(numerator, x) / horner(denominator, x) - value) / size for x, value, size in data
    )
    return [float(c) for c in numerator], [float(c) for c in denominator], float(error)


def fit_lag(degree, farthest):
    """w - z as a rational function of the `radius` w. The fit converges in powers of 1 / w."""
    zs = [mp.expm1(2 * x * mp.log(2 * farthest)) - 0.02 for x in chebyshev_points(240)[:120]]
    pairs = [(radius(z), z) for z in zs]
    # Tighter near z = 0, where the slope would otherwise be worst.
    sizes = [w * w * mp.sqrt(min(z + 0.03, 1)) for w, z in pairs]
    points, values = [1 / w for w, _ in pairs], [w * (w - z) for w, z in pairs]
    top, bottom, error = fit(points, values, degree - 1, degree, sizes)
    return *([c / bottom[-1] for c in part[::-1]] for part in (top, bottom)), error


if __name__ == "__main__":
    unit = chebyshev_points(120)
    for degree in (3, 8):
        print("stirling", *fit(unit, list(map(scaled_remainder, unit)), degree, degree), sep="\n")
    # A little below z = 0, since the slope is used too, and a fit's slope is worst at its ends.
    wide = [1 - 2.06 * x for x in unit]
    for degree in (13, 29):
        print("mills", *fit(wide, list(map(scaled_excess, wide)), degree, 0), sep="\n")
    for degree in (15, 33):
        print("moments", *fit(wide, list(map(scaled_next_excess, wide)), degree, 0), sep="\n")
    for degree, farthest in ((7, 2e4), (23, 1e9)):
        print("lag", *fit_lag(degree, farthest), sep="\n")
