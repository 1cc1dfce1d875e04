"""`python -m benchmarks.accuracy` prints each family's worst errors against mpmath."""

import jax
import numpy as np
from tqdm import tqdm

from tests.references.cases import Batch
from tests.references.errors import LOGS, value_errors
from tests.references.table import CASES

GROUPS = {"logs": LOGS, "moments": ("mean", "variance", "entropy"), "`icdf`": ("icdf",)}
PRECISIONS = ("float32", "float64")


def worst(family: str, dtype: str) -> list[float]:
    with jax.enable_x64(dtype == "float64"):
        batch = Batch(family, dtype)
        errors = {name: batch.worst(error)[0] for name, error in value_errors(batch).items()}
    jax.clear_caches()
    return [np.max([errors[name] for name in names]) for names in GROUPS.values()]


def cell(error: float) -> str:
    return f"{error:.0e}" if error else "0"


if __name__ == "__main__":
    titles = [f"{group}, {dtype}" for dtype in PRECISIONS for group in GROUPS]
    print(f"| family | {' | '.join(titles)} |\n|---|{'--:|' * len(titles)}")
    for family in tqdm(CASES, disable=None):
        cells = [cell(error) for dtype in PRECISIONS for error in worst(family, dtype)]
        tqdm.write(f"| {family} | {' | '.join(cells)} |")
