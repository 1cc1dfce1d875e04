"""`python -m benchmarks` races jaxtrunc on JAX's default device, and writes a table and a plot."""

import argparse
import sys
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
    waiting,
)
from benchmarks.harness import Figure, Result, run

GROUPS = {
    group.__name__: group
    for group in (
        programs.probit,
        programs.normal_programs,
        programs.many_rows,
        programs.many_draws,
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
    spread = f" ±{figure.spread:.0%}" if figure.spread else ""
    return f"{figure.median:,.0f} {figure.unit}{spread}" + ("" if figure.right else " **wrong**")


def share(ratio: float, digits: int = 3) -> str:
    rounded = float(f"{ratio if ratio > 0.5 else 1 / ratio:.{digits}g}")
    return f"{rounded:g}" if ratio > 0.5 else f"1/{rounded:g}"


def line(dtype: str, result: Result) -> str:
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
    targets = [(result.target, rows.index(label(result))) for _, result in results]
    ax.plot(*zip(*targets, strict=True), "k|", markersize=11, label="target")
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.set_yticks(range(len(rows)), rows, fontsize=8)
    ax.set(xscale="log", xlabel="our cost over theirs: left is better", ylim=(len(rows), -1))
    ax.grid(axis="y", alpha=0.3)
    ax.legend()
    figure.suptitle(title)
    figure.savefig(path, dpi=100)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument(
        "--dtype", nargs="+", choices=["float32", "float64"], default=["float32", "float64"]
    )
    parser.add_argument("--draws", type=int, default=2**20)
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    options = parser.parse_args()
    title = f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {options.draws:,} draws"
    print(title, HEADER, sep="\n\n")

    results = []
    for name, dtype in tqdm(
        [(name, dtype) for name in options.only for dtype in options.dtype], disable=None
    ):
        with jax.enable_x64(dtype == "float64"):
            for race in GROUPS[name](options.draws, np.dtype(dtype)):
                for result in run(race):
                    results.append((dtype, result))
                    tqdm.write(line(dtype, result))
        jax.clear_caches()

    options.output.mkdir(parents=True, exist_ok=True)
    table = "\n".join(line(*result) for result in results)
    (options.output / "speed.md").write_text(f"{title}\n\n{HEADER}\n{table}\n")
    plot(results, title, options.output / "speed.png")
    print(f"\nWrote speed.md and speed.png to {options.output}")
    return int(not all(result.ours.right for _, result in results))


if __name__ == "__main__":
    sys.exit(main())
