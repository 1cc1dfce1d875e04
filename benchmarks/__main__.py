"""`python -m benchmarks` races jaxtrunc on JAX's default device, and writes a table and a plot."""

import argparse
import functools
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

from benchmarks import (
    boxes,
    censoring,
    densities,
    laws,
    mixtures,
    models,
    programs,
    sampling,
    studies,
    waiting,
)
from benchmarks.harness import Figure, Result, duration, run, share
from benchmarks.isolation import attempt, describe

GROUPS = {
    group.__name__: group
    for group in (
        programs.probit,
        programs.pima,
        programs.normal_programs,
        programs.many_rows,
        programs.many_draws,
        studies.studies,
        models.likelihoods,
        models.tails,
        models.far_row,
        models.queries,
        models.fits,
        censoring.censored,
        mixtures.mixtures,
        boxes.box_masses,
        boxes.box_draws,
        sampling.normal,
        sampling.gamma,
        sampling.counts,
        sampling.families,
        laws.beside_gamma,
        laws.affine,
        laws.any_density,
        sampling.shared,
        sampling.own_density,
        sampling.transformed,
        sampling.depth,
        sampling.scaling,
        sampling.first_call,
        waiting.first_answers,
        sampling.eager,
        densities.log_prob,
        densities.gradients,
    )
}
HEADER = (
    "| work | beside | type | ours | theirs | ratio | target | our first call |\n"
    "|---|---|---|--:|--:|--:|--:|--:|"
)


def cell(figure: Figure) -> str:
    if figure.error:
        return f"**failed**: {figure.error}"
    spread = f" ±{figure.spread:.0%}" if figure.spread else ""
    size = duration(figure.median) if figure.unit == "ns" else f"{figure.median:,.0f} {figure.unit}"
    return size + spread + ("" if figure.right else " **wrong**")


def line(dtype: str, result: Result) -> str:
    if result.ours.error or result.theirs.error:
        cells = result.work, result.beside, dtype, cell(result.ours), cell(result.theirs)
        return f"| {' | '.join(cells)} | | | |"
    target = share(result.target) + ("" if result.ratio <= result.target else " **missed**")
    cells = result.work, result.beside, dtype, cell(result.ours), cell(result.theirs)
    verdict = share(result.ratio), target, f"{result.ours.first_call:.1f} s"
    return f"| {' | '.join(cells + verdict)} |"


def plot(results: list[tuple[str, Result]], title: str, path: Path) -> None:
    def label(result: Result) -> str:
        return f"{result.work} / {result.beside}".replace("`", "")

    rows = list(dict.fromkeys(label(result) for _, result in results))
    figure, ax = plt.subplots(figsize=(10, 1.5 + 0.22 * len(rows)), layout="constrained")
    for dtype in dict.fromkeys(dtype for dtype, _ in results):
        own = [result for kind, result in results if kind == dtype]
        ax.plot(
            [r.ratio for r in own], [rows.index(label(r)) for r in own], "o", alpha=0.8, label=dtype
        )
    places = [rows.index(label(result)) for _, result in results]
    ax.plot([result.target for _, result in results], places, "k|", markersize=11, label="target")
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.set_yticks(range(len(rows)), rows, fontsize=8)
    ax.set(xscale="log", xlabel="our cost over theirs: left is better", ylim=(len(rows), -1))
    ax.grid(axis="y", alpha=0.3)
    ax.legend()
    figure.suptitle(title)
    figure.savefig(path, dpi=100)


def _failure(work: str, error: str) -> Result:
    return Result(work, "", Figure.failed(error), Figure.failed(error), math.nan)


def results_of(group: str, count: int, dtype: str) -> Iterator[Result]:
    """A race that crashes is a row of the table. So is a group that cannot set its next one up."""
    try:
        for race in GROUPS[group](count, np.dtype(dtype)):
            results, error = attempt(functools.partial(run, race))
            yield from results or [_failure(race.work, error)]
    except ModuleNotFoundError as error:
        tqdm.write(f"Skipped {group}: it needs the package {error.name}", sys.stderr)
    except Exception as error:
        yield _failure(f"the rest of `{group}`", describe(error))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument(
        "--dtype", nargs="+", choices=["float32", "float64"], default=["float32", "float64"]
    )
    parser.add_argument("--draws", type=int, default=2**20)
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    options = parser.parse_args(arguments)
    title = f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {options.draws:,} draws"
    print(title, HEADER, sep="\n\n")

    options.output.mkdir(parents=True, exist_ok=True)
    results = []
    with (options.output / "speed.md").open("w") as table:
        print(title, HEADER, sep="\n\n", file=table)
        for name, dtype in tqdm(
            [(name, dtype) for name in options.only for dtype in options.dtype], disable=None
        ):
            with jax.enable_x64(dtype == "float64"):
                for result in results_of(name, options.draws, dtype):
                    results.append((dtype, result))
                    for file in (table, sys.stdout):
                        tqdm.write(line(dtype, result), file)
                        file.flush()
            jax.clear_caches()

    plot([row for row in results if row[1].ratio > 0], title, options.output / "speed.png")
    print(f"\nWrote speed.md and speed.png to {options.output}")
    return int(not all(result.ours.right for _, result in results))


if __name__ == "__main__":
    sys.exit(main())
