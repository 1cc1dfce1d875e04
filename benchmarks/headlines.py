"""`python -m benchmarks.headlines` runs the few races of the manual, and redraws its figure."""

from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

from benchmarks import boxes, censoring, mixtures, models, programs, sampling, studies
from benchmarks.harness import Result, duration, run, share

FIGURE = Path(__file__).parents[1] / "docs/figures/speed.png"
# A ratio within this factor of 1 is marked as level.
NOISE = 1.3
PRECISIONS = ("float32", "float64")


class Headline(NamedTuple):
    """The first race of a group whose name starts with `work`, beside one of its rivals."""

    title: str
    group: object
    work: str
    rival: int = 0


HEADLINES = [
    Headline("probit Gibbs sampler, Pima, 532 × 8", programs.pima, "probit Gibbs sampler, Pima"),
    Headline("the same, written with `X.T @ z`", programs.pima, "the same"),
    Headline("probit Gibbs sampler, 20,000 × 4", programs.probit, "probit Gibbs sampler, 20,000"),
    Headline("one scalar draw after another", programs.normal_programs, "one scalar"),
    Headline("each draw used 32 times", programs.normal_programs, "each draw"),
    Headline("a gradient through normal draws", programs.normal_programs, "a gradient"),
    Headline("one gamma law, 100,000 observations", programs.many_rows, "one Gamma"),
    Headline("one Poisson law, a million draws", programs.many_draws, "one Poisson"),
    Headline("a GHK simulator's gradient", studies.studies, "GHK"),
    Headline("normal draw", sampling.normal, "normal"),
    Headline("gamma draw", sampling.gamma, "gamma"),
    Headline("Poisson draw", sampling.counts, "Poisson"),
    Headline("Poisson draw", sampling.counts, "Poisson", -1),
    Headline("draw from a rare box, d = 10", boxes.box_draws, ""),
    Headline("normal likelihood", models.likelihoods, "Normal"),
    Headline("gamma likelihood", models.likelihoods, "Gamma"),
    Headline("the same, in the shape n × 3 × 5", studies.studies, "gamma"),
    Headline("Poisson likelihood", models.likelihoods, "Poisson"),
    Headline("Tobit likelihood", censoring.censored, "Tobit"),
    Headline("likelihood of two mixed normals", mixtures.mixtures, "mixture of two normals", 1),
    Headline("Student t likelihood", models.likelihoods, "StudentT"),
    Headline("bivariate probit likelihood", studies.studies, "bivariate"),
    Headline("mass of one box, d = 10", boxes.box_masses, "one box"),
    Headline("inverse Gaussian likelihood", models.likelihoods, "InverseGaussian"),
    Headline("one normal draw outside `jit`", sampling.eager, "normal"),
    Headline("uncut beta's `log_sf`", models.tails, "Beta"),
]


def measure(headline: Headline, dtype: str) -> Result:
    with jax.enable_x64(dtype == "float64"):
        races = headline.group(2**20, np.dtype(dtype))
        race = next(race for race in races if race.work.startswith(headline.work))
        (result,) = run(race._replace(rivals=[race.rivals[headline.rival]]))
    jax.clear_caches()
    return result


def marked(ratio: float) -> str:
    return "≈ " * (1 / NOISE <= ratio <= NOISE) + share(ratio, 2)


def plot(rows: list[list[Result]]) -> None:
    figure, ax = plt.subplots(figsize=(10, 7), layout="constrained")
    for i, dtype in enumerate(PRECISIONS):
        ratios, places = np.array([row[i].ratio for row in rows]), np.arange(len(rows))
        ax.barh(places + 0.4 * i - 0.2, ratios - 1, 0.38, left=1, label=dtype)
    labels = (f"{x.title} / {row[0].beside}" for x, row in zip(HEADLINES, rows, strict=True))
    ax.set_yticks(range(len(rows)), [label.replace("`", "") for label in labels], fontsize=9)
    ax.set(xscale="log", xlabel="our time over the rival's: left is faster", ylim=(len(rows), -1))
    ax.axvline(1, color="black", linewidth=0.8)
    ax.grid(axis="x", alpha=0.3)
    ax.legend()
    figure.savefig(FIGURE, dpi=100)


if __name__ == "__main__":
    print("| work | beside | ours, float32 | ratio, float32 | ratio, float64 | first call |")
    print("|---|---|--:|--:|--:|--:|")
    rows = []
    for headline in tqdm(HEADLINES, disable=None):
        rows.append([measure(headline, dtype) for dtype in PRECISIONS])
        if not all(result.ours.right for result in rows[-1]):
            raise SystemExit(f"our result is wrong in the race {headline.title!r}")
        ours, ratios = rows[-1][0].ours, (marked(result.ratio) for result in rows[-1])
        cells = headline.title, rows[-1][0].beside, duration(ours.median), *ratios
        tqdm.write(f"| {' | '.join(cells)} | {ours.first_call:.1f} s |")
    plot(rows)
