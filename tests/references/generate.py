"""Writes the reference values with mpmath: `python -m tests.references.generate [Family ...]`.

Integrals are composite Gauss-Legendre rules on the textbook density, good to about 30 digits.
Derivatives are central differences of them.
"""

import functools
import itertools
import json
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
from mpmath import inf, mpf
from mpmath.calculus.quadrature import GaussLegendre

from tests.references import laws
from tests.references.table import CASES, COUNTS, SHAPED

FOLDER = Path(__file__).with_name("values")
DEPTH = 85  # integrands are dropped this far below their top
END_TERMS = 150
GRID = [0.002, 0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.98, 0.998]


@functools.cache
def rule():
    return GaussLegendre(mp.mp).calc_nodes(4, 340)


def march(height, start, stop, growth, cusp=False):
    """(u, weight) nodes from start towards stop, until height + growth has died away."""
    sign, step, u = mp.sign(stop - start), mpf(1), start
    while abs(height(u + sign * min(step, abs(stop - u)) / 2) - height(u)) > 1:
        step /= 16
    step *= 1e-14 if cusp else 1
    here, top, nodes = height(u), -inf, []
    while u != stop:
        end = stop if step >= abs(stop - u) else u + sign * step
        if abs(end - u) <= 4 * mp.eps * abs(u) and end != stop:
            raise ArithmeticError(f"{mp.mp.dps} digits do not follow the density past {u}")
        middle, there = height((u + end) / 2), height(end)
        if abs(there - here) > 8 or abs(2 * middle - here - there) > 0.5:
            step = abs(end - u) / 2
            continue
        half = (end - u) / 2
        nodes += [(u + half * (1 + x), abs(half) * w) for x, w in rule()]
        u, here, step = end, there, step * (1.5 if not cusp else 2)
        top = max(top, here + growth(u))
        if here + growth(u) < top - DEPTH and here < height(start) - DEPTH:
            break
    return nodes


def atoms(law, low, high, order=2):
    """(x, mass, log-density) triples that stand for the law on [low, high]."""
    if low > high or (low == high and law.chart):
        return []
    peak = min(max(law.peak, low), high)
    if law.chart is None:
        return count_atoms(law, peak, low, order) + (
            count_atoms(law, peak + 1, high, order) if peak < high else []
        )
    u_of, x_of, slope = law.chart

    def height(u):
        return law.log_density(x_of(u)) + mp.log(slope(u))

    def growth(u):
        return order * mp.log(abs(x_of(u) - peak))

    nodes = [
        node
        for end in (low, high)
        if end != peak
        for node in march(height, u_of(peak), u_of(end), growth, law.cusp)
    ]
    logs = [law.log_density(x_of(u)) for u, _ in nodes]
    return [(x_of(u), w * slope(u) * mp.exp(f), f) for (u, w), f in zip(nodes, logs, strict=True)]


def count_atoms(law, start, stop, order):
    """Both ends term by term, and between them an integral with Euler-Maclaurin corrections."""
    sign, length, f = (1 if stop >= start else -1), abs(stop - start), law.log_density
    nodes = [(j, 1) for j in range(int(min(length + 1, END_TERMS)))]
    if length >= END_TERMS and f(start + sign * (END_TERMS - 1)) > f(start) - 2 * DEPTH:
        if length < 3 * END_TERMS:
            nodes += [(j, 1) for j in range(END_TERMS, int(length) + 1)]
        else:
            first, last = END_TERMS - mpf(0.5), length - END_TERMS + mpf(0.5)
            middle = march(
                lambda v: f(start + sign * mp.exp(v)) + v,
                mp.log(first),
                mp.log(last),
                lambda v: order * v,
            )
            nodes += [(mp.exp(v), w * mp.exp(v)) for v, w in middle] + correction(first, 1)
            if length < inf:
                nodes += [(length - j, 1) for j in range(END_TERMS)] + correction(last, -1)
    logs = [f(start + sign * j) for j, _ in nodes]
    return [(start + sign * j, w * mp.exp(x), x) for (j, w), x in zip(nodes, logs, strict=True)]


def correction(place, sign):
    """The midpoint rule's end correction, with its derivatives as central differences."""
    h, nodes = mpf(1e-7), []
    for n in (1, 3, 5):
        factor = -sign * mp.bernpoly(n + 1, 0.5) / mp.factorial(n + 1) / h**n
        nodes += [
            (place + (mpf(n) / 2 - j) * h, factor * (-1) ** j * mp.binomial(n, j))
            for j in range(n + 1)
        ]
    return nodes


def describe(family, numbers, origin, xs, spread):
    """Every value of one case, as a flat dictionary."""
    *parameters, low, high = numbers
    law = getattr(laws, family)(*parameters)
    low, high = max(low, law.support[0]), min(high, law.support[1])
    bounded = all(mp.isfinite(end) for end in (low, high))
    # The margin keeps a central difference from stepping onto a moment that barely exists.
    order = max(k for k in (0, 1, 2) if bounded or k == 0 or k < law.moments - 1e-6)
    ends = [low - (not law.chart), *xs, high]
    parts = [atoms(law, a + (not law.chart), b, order) for a, b in itertools.pairwise(ends)]
    masses, everything = [sum(atom[1] for atom in part) for part in parts], sum(parts, [])
    total = sum(masses)

    def expect(function):
        return sum(mass * function(x, f) for x, mass, f in everything) / total

    values = {"log_mass": mp.log(total), "entropy": mp.log(total) - expect(lambda x, f: f)}
    sides = {mp.sign(end) for end in (low, high) if mp.isinf(end)}
    values["mean"] = expect(lambda x, f: x - origin) if order else sum(sides) * inf
    values["variance"] = (
        expect(lambda x, f: (x - origin - values["mean"]) ** 2) if order == 2 else inf
    )
    values["variance"] = mp.nan if mp.isnan(values["mean"]) else values["variance"]
    values["arctan"] = expect(lambda x, f: mp.atan((x - origin) / spread))
    for i, x in enumerate(xs):
        values[f"log_prob {i}"] = law.log_density(x) - mp.log(total)
        values[f"log_cdf {i}"] = mp.log(sum(masses[: i + 1]) / total)
        values[f"log_sf {i}"] = mp.log(sum(masses[i + 1 :]) / total)
    return values


def survey(family, numbers):
    """An origin, a spread, test points, and a grid of offsets with their cdf values."""
    *parameters, low, high = numbers
    law = getattr(laws, family)(*parameters)
    low, high = max(low, law.support[0]), min(high, law.support[1])
    # Without a sum's corrections, which lie at half-integers and are no masses.
    cloud = sorted(
        (x, m) for x, m, _ in atoms(law, low, high, 0) if law.chart or abs(x % 1 - 0.5) > 1e-6
    )
    sums = list(itertools.accumulate(mass for _, mass in cloud))

    def quantile(p):
        return next(x for (x, _), s in zip(cloud, sums, strict=True) if s >= p * sums[-1])

    def held(x):
        return mpf(float(np.float32(float(x)))) if law.chart else mp.floor(x)

    origin = held(quantile(0.5))
    spread = quantile(0.8) - quantile(0.2)
    origin = origin if abs(origin) > 3 * spread else mpf(0)
    far = [2 * quantile(1e-12) - quantile(0.5), 3 * quantile(1 - mpf(1e-12)) - 2 * quantile(0.5)]
    xs = {held(x) for x in far + [quantile(p) for p in (1e-7, 0.3, 0.7, 1 - 1e-4)]}
    usable = (
        (lambda x: low < x < high and not 0 < abs(x) < 1e-36)
        if law.chart
        else (lambda x: low <= x < min(high, 2**31 - 1))
    )
    top = law.log_density(quantile(0.5))
    xs = [x for x in xs if usable(x) and law.log_density(x) > top - 1e12]
    offsets = {
        mpf(float(quantile(p) - origin)) if law.chart else mp.floor(quantile(p)) - origin
        for p in GRID
    }
    offsets = sorted(
        t for t in offsets if low <= origin + t < high and (not law.chart or abs(t) > 1e-36)
    )
    ends = [low - (not law.chart), *(origin + t for t in offsets), high]
    masses = [
        sum(a[1] for a in atoms(law, a + (not law.chart), b, 0))
        for a, b in itertools.pairwise(ends)
    ]
    grid = [
        (t, s / sum(masses)) for t, s in zip(offsets, itertools.accumulate(masses), strict=False)
    ]
    return origin, max(spread, 1e-30) if law.chart else spread + 1, sorted(xs), grid


def natural_size(family, numbers, index, xs, spread):
    """A change of an input over which the values are smooth."""
    number = numbers[index]
    ends = {"Uniform": (0, 1), "ExponentialGrowth": (1, 2), "Schechter": (2,)}.get(family, ())
    if index >= len(numbers) - 2 or index in ends:
        # A tail probability has a pole where a bound meets its x.
        return min(abs(number) or spread, spread, *(1e3 * abs(x - number) for x in xs))
    if family in COUNTS[1:4] and index == len(numbers) - 3:
        return min(number, 1 - number)
    if family in SHAPED and index == 2:
        return max(abs(number), 1)
    return abs(number) or numbers[index + 1]  # only a location is 0, and its scale follows


def solve(family, case):
    exact = [
        family in COUNTS and i >= len(case) - 2 or (family, i) == ("Binomial", 0)
        for i in range(len(case))
    ]
    numbers = [
        mpf(x if keep else float(np.float32(x))) for x, keep in zip(case, exact, strict=True)
    ]
    origin, spread, xs, grid = survey(family, numbers)
    values = describe(family, numbers, origin, xs, spread)
    support = getattr(laws, family)(*numbers[:-2]).support
    first, second = [], []
    for i, number in enumerate(numbers):
        is_end = number in support and (
            i >= len(case) - 2 or (family, i, number) == ("PowerLaw", 1, 0)
        )
        if exact[i] or mp.isinf(number) or is_end:
            first.append(None), second.append(None)
            continue
        h = natural_size(family, numbers, i, xs, spread) * mpf(1e-10)
        down, up = (
            describe(family, [*numbers[:i], number + s * h, *numbers[i + 1 :]], origin, xs, spread)
            for s in (-1, 1)
        )
        first.append({name: float((up[name] - down[name]) / (2 * h)) for name in values})
        second.append(
            {
                name: float((up[name] + down[name] - 2 * values[name]) / h**2)
                for name in values
                if name.startswith("log_")
            }
        )
    return {
        "numbers": [float(x) for x in numbers],
        "origin": float(origin),
        "spread": float(spread),
        "xs": [float(x) for x in xs],
        "grid": [[float(t), float(p)] for t, p in grid],
        "values": {name: float(value) for name, value in values.items()},
        "first": first,
        "second": second,
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or CASES:
        with mp.workdps(100):
            lines = [json.dumps(solve(name, case), separators=(",", ":")) for case in CASES[name]]
        (FOLDER / f"{name}.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")
        print(name, flush=True)
