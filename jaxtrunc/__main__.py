"""The self-check: `python -m jaxtrunc [--float64]` draws hard cases on this device."""

import argparse
import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtrunc as jt

_DRAWS = 100_000
_Z_LIMIT = 5.0  # a right sampler trips a row about once in 50,000 runs


class Row(NamedTuple):
    """A law on an interval, and E[X - low] from mpmath. The tests recompute each mean."""

    family: str
    parameters: tuple[float, ...]
    low: float
    excess: float
    high: float | None = None


ROWS = [
    Row("Normal", (0, 1), 0, 0.797884561),
    Row("Normal", (0, 1), 38.45, 0.0259727371),
    Row("Normal", (0, 1), 1e15, 1e-15),
    Row("Exponential", (1,), 745, 1),
    Row("Exponential", (2.5,), 1e12, 0.4),
    Row("Gamma", (0.5, 1), 1_000, 0.999501245),
    Row("Gamma", (7.5, 1), 1e15, 1),
    Row("InverseGaussian", (1, 0.1), 0, 1),
    Row("InverseGaussian", (2, 3), 100000, 2.66656001),
    Row("ExponentialPower", (0, 1, 4), 30, 9.25924211e-06),
    Row("Poisson", (100,), 480, 0.262107745),
    Row("Poisson", (100000000.0,), 1_000_000_000, 0.111111111),
    Row("Binomial", (1000000, 0.5), 530_000, 7.8288571),
    Row("NegativeBinomial", (0.1, 0.99), 0, 9.9),
    Row("NegativeBinomial", (5, 0.5), 1_000_000, 1.000008),
    Row("Geometric", (0.3,), 1_000_000_000, 2.33333333),
    Row("Laplace", (0, 1), 100000, 1),
    Row("Logistic", (0, 1), 800, 1),
    Row("Gumbel", (2, 3), 5_000, 3),
    Row("Weibull", (2, 0.5), 1e07, 8948.27191),
    Row("LogNormal", (0, 1), 1e15, 2.97642131e13),
    Row("InverseGamma", (6, 2), 1e06, 200000.057),
    Row("Beta", (10, 100), 0.5, 0.00541282971),
    Row("StudentT", (7, 0, 1), 1e06, 166666.667),
    Row("Cauchy", (0, 1), 1e9, 386294361, high=2e9),
]


def _law(row: Row) -> jt.Truncated:
    return jt.Truncated(getattr(jt, row.family)(*row.parameters), row.low, row.high)


@jax.jit
def _draw(dist: jt.Truncated, key: jax.Array) -> tuple[jax.Array, jt.SampleInfo]:
    return dist.sample_with_info(key, (_DRAWS,), origin=dist.low)


def _check(row: Row, compiled: Any, key: jax.Array) -> tuple[bool, str]:
    dist = _law(row)
    jax.block_until_ready(compiled(dist, key))
    start = time.perf_counter()
    draws, info = jax.block_until_ready(compiled(dist, key))
    speed = _DRAWS / (time.perf_counter() - start)
    excess, accepted = np.asarray(draws, float), np.asarray(info.accepted)
    z = (excess.mean() - row.excess) / excess.std() * math.sqrt(_DRAWS)
    right = bool(abs(z) < _Z_LIMIT and accepted.all() and excess.min() >= 0)
    name = f"{row.family}({', '.join(f'{x:g}' for x in row.parameters)}) >= {row.low:g}"
    name += "" if row.high is None else f", <= {row.high:g}"
    rate = accepted.sum() / np.asarray(info.proposals).sum()
    figures = f"{excess.mean():12.5g}{row.excess:12.5g}{z:6.1f}{rate:9.1%}{speed:10.1e}"
    return right, f"{name:38}{figures}  {'ok' if right else 'OFF'}"


def main(arguments: list[str] | None = None) -> int:
    """Prints the table, and returns 1 if a row is off."""
    parser = argparse.ArgumentParser(prog="python -m jaxtrunc", description=__doc__)
    parser.add_argument("--float64", action="store_true", help="check float64 instead of float32")
    if parser.parse_args(arguments).float64:
        jax.config.update("jax_enable_x64", True)
    device, key = jax.devices()[0], jax.random.key(0)
    print(
        f"jaxtrunc {jt.__version__}, JAX {jax.__version__}, {jax.numpy.result_type(float)}",
        end=", ",
    )
    print(f"device {device} ({device.device_kind}), {_DRAWS:,} draws a row\n")
    print(
        f"{'X':38}{'mean X - low':>12}{'exact':>12}{'Z':>6}{'accepted':>9}{'draws/s':>10}",
        flush=True,
    )

    # Compiling takes nearly all the time, so it is shared out, and ends before any timing.
    examples = {row.family: row for row in ROWS}
    with ThreadPoolExecutor() as pool:
        jobs = {
            name: pool.submit(_draw.lower(_law(row), key).compile) for name, row in examples.items()
        }
    off = 0
    for number, row in enumerate(ROWS):
        right, line = _check(row, jobs[row.family].result(), jax.random.fold_in(key, number))
        off += not right
        print(line, flush=True)
    print(f"\n{len(ROWS) - off} of {len(ROWS)} rows are right")
    return int(off > 0)


if __name__ == "__main__":
    sys.exit(main())
