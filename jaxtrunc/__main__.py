"""The self-check: `python -m jaxtrunc [--float64]` draws hard cases on this device."""

import argparse
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxtrunc as jt

_DRAWS = 100_000
_Z_LIMIT = 5.0  # a right sampler trips a row about once in 50,000 runs
_LOG_TOLERANCE = 1e-5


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
    Row("Uniform", (-1e15, 1e15), 1e-10, 1e-10, high=3e-10),
    Row("Pareto", (1, 6), 1e15, 2e14),
    Row("ExponentialGrowth", (-2, 0, 1e7), 1e6, 0.5),
    Row("PowerLaw", (-1, 1, 1e9), 1e6, 143620062),
    Row("Zipf", (1.5,), 1_000, 30614.8788, high=1_000_000),
    Row("LogLogistic", (1, 8), 1e12, 1.42857143e11),
    Row("Gompertz", (0.5, 1), 9, 0.000246758718),
    Row("GeneralizedGamma", (0, 1, 0.75), 5000, 6.31334855),
    Row("GeneralizedPareto", (0, 1, 0.125), 1e12, 1.42857143e11),
    Row("GeneralizedExtremeValue", (0, 1, 0), 500, 1),
    Row("SkewNormal", (0, 1, -2), 10, 0.0198816857),
    Row("ExGaussian", (0, 1, 0.5), 5000, 2),
    Row("Schechter", (-1.5, 2, 1), 3000, 1.99800465),
]


class Case(NamedTuple):
    """A law with its E[X - low], and maybe a log-probability. Cases of one `kind` share code."""

    kind: str
    title: str
    law: Callable[[], Any]
    low: float
    excess: float
    log: Callable[[Any], jax.Array] | None = None
    exact_log: float = 0.0


OTHERS = [
    Case(
        "censored",
        "Normal >= 40, censored at 40.03125",
        lambda: jt.Censored(jt.Truncated(jt.Normal(), 40.0), high=40.03125),
        40.0,
        0.0178297832,
        lambda law: law.log_prob(40.03125),
        -1.25126825,
    ),
    Case(
        "box",
        "first of 3 correlated normals >= 9",
        lambda: jt.TruncatedMultivariateNormal(0.0, (np.eye(3) + 1) / 2, low=9.0),
        9.0,
        0.205071606,
        jt.TruncatedMultivariateNormal.log_mass,
        -67.8024655,
    ),
    Case(
        "mixture",
        "mixture of 2 normals >= 40",
        lambda: jt.TruncatedMixture([jt.Normal(), jt.Normal(0.05)], np.array([9, 1]), low=40.0),
        40.0,
        0.0249829013,
        jt.TruncatedMixture.log_mass,
        -804.114414,
    ),
]


def _as_case(row: Row) -> Case:
    title = f"{row.family}({', '.join(f'{x:g}' for x in row.parameters)}) >= {row.low:g}"
    title += "" if row.high is None else f", <= {row.high:g}"

    def law() -> jt.Truncated:
        return jt.Truncated(getattr(jt, row.family)(*row.parameters), row.low, row.high)

    return Case(row.family, title, law, row.low, row.excess)


def _draw(law: Any, low: Any, key: jax.Array) -> tuple[jax.Array, jt.SampleInfo | None]:
    if isinstance(law, jt.Censored):
        return law.sample(key, _DRAWS, origin=low), None
    if isinstance(law, jt.TruncatedMultivariateNormal):
        x, info = law.sample_with_info(key, (_DRAWS,))
        return x[:, 0] - low, info
    return law.sample_with_info(key, _DRAWS, origin=low)


def _arguments(case: Case, key: jax.Array) -> tuple[Any, ...]:
    law = case.law()
    return law, int(case.low) if getattr(law, "discrete", False) else float(case.low), key


def _check_draws(case: Case, program: Future[Any], key: jax.Array) -> tuple[bool, str]:
    compiled, arguments = program.result(), _arguments(case, key)
    jax.block_until_ready(compiled(*arguments))
    start = time.perf_counter()
    draws, info = jax.device_get(compiled(*arguments))
    speed = _DRAWS / (time.perf_counter() - start)
    excess = np.asarray(draws, float)
    z = (excess.mean() - case.excess) / excess.std() * math.sqrt(_DRAWS)
    right = abs(z) < _Z_LIMIT and excess.min() >= 0 and (info is None or info.accepted.all())
    rate = "" if info is None else f"{info.accepted.sum() / info.proposals.sum():.1%}"
    figures = f"{excess.mean():12.5g}{case.excess:12.5g}{z:6.1f}{rate:>9}{speed:10.1e}"
    return bool(right), f"{case.title:38}{figures}"


def _check_log(case: Case, program: Future[Any]) -> tuple[bool, str]:
    value = float(program.result()(case.law()))
    right = abs(value - case.exact_log) <= _LOG_TOLERANCE * max(abs(case.exact_log), 1)
    return right, f"{'  and its log-probability':38}{value:12.7g}{case.exact_log:12.7g}{'':25}"


def _compile_draws(case: Case, key: jax.Array) -> Any:
    return jax.jit(_draw).lower(*_arguments(case, key)).compile()


def _compile_log(case: Case) -> Any:
    return case.log and jax.jit(case.log).lower(case.law()).compile()


def _attempt(check: Callable[..., tuple[bool, str]], case: Case, *others: Any) -> tuple[bool, str]:
    """A call that fails on this device is a finding, and must not end the check."""
    try:
        return check(case, *others)
    except Exception as error:
        return False, f"{case.title:38}{type(error).__name__}: {' '.join(str(error).split())[:200]}"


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
    cases, draws, logs = [*map(_as_case, ROWS), *OTHERS], {}, {}
    with ThreadPoolExecutor() as pool:
        for kind, case in {case.kind: case for case in cases}.items():
            draws[kind] = pool.submit(_compile_draws, case, key)
            logs[kind] = pool.submit(_compile_log, case)
    verdicts = []
    for number, case in enumerate(cases):
        rows = [_attempt(_check_draws, case, draws[case.kind], jax.random.fold_in(key, number))]
        rows += [_attempt(_check_log, case, logs[case.kind])] if case.log else []
        for right, line in rows:
            verdicts.append(right)
            print(f"{line}  {'ok' if right else 'OFF'}", flush=True)
    print(f"\n{sum(verdicts)} of {len(verdicts)} rows are right")
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
