"""`make cuda` compiles every law for an H100, with no GPU, and holds its counts to their limits.

`python -m tools.cuda [TEXT ...]` takes only the rows whose names hold one of the texts.
"""

import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"  # the plugin only compiles

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxtrunc as jt  # noqa: E402
from tests.references.table import CASES, COUNTS  # noqa: E402
from tools.hlo_costs import cost  # noqa: E402

# From NVIDIA's data on the H100 SXM, in the fields of XLA's GpuTargetConfigProto.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  l2_cache_size: 52428800
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
}
"""
DRAWS, ROWS, BOXES = 2**20, 2**14, 1000

# Launches, waits, and for each element the bytes moved and the temporary bytes.
Figures = tuple[float, float, float, float]
LIMITS: dict[str, Figures] = {
    "closed draws": (1, 0, 16, 0),
    "looped draws": (16, 2, 120, 24),
    "closed likelihood": (3, 0, 32, 8),
    "looped likelihood": (24, 4, 600, 64),
    # The page of GPU counts says why each of these needs more than its kind.
    "Geometric draws": (2, 0, 16, 0),
    "GeneralizedGamma draws": (16, 2, 120, 32),
    "ExGaussian draws": (16, 2, 120, 28),
    "NegativeBinomial draws": (16, 2, 400, 160),
    "two normals draws": (4, 0, 64, 16),
    "LogConcave draws": (88, 10, 1_300, 136),
    "ExponentialPower likelihood": (24, 4, 600, 88),
    "GeneralizedGamma likelihood": (24, 4, 600, 84),
    "SkewNormal likelihood": (24, 4, 600, 88),
    "ExGaussian likelihood": (24, 4, 600, 72),
    "InverseGaussian likelihood": (24, 4, 600, 68),
    "Beta likelihood": (24, 4, 600, 68),
    "NegativeBinomial likelihood": (26, 4, 1_200, 380),
    "LogConcave likelihood": (330, 10, 55_000, 1_400),
    "rounded normal draws": (4, 0, 96, 36),
    "delay draws": (16, 2, 120, 24),
    "delay likelihood": (13_000, 1_000, 4_200_000, 20_000),
    # One limit for one box and for many, so a batch cannot fall back to one box at a time.
    "box draws": (270, 8, 250_000, 32_000),
    "box likelihood": (480, 6, 62_000_000, 5_000_000),
    "step": (290, 0, 200_000, 6_400),
}


class Row(NamedTuple):
    """`function(a, low, key)`, with a parameter and a bound for each of `size` elements."""

    name: str
    function: Callable
    size: int
    limits: Figures
    bound_type: str = "float32"


def _cut(name: str, a, low):
    """Every real parameter differs from element to element."""
    numbers = CASES[name][0][:-2]
    parameters = (numbers[0], a) if name == "Binomial" else (a + x for x in numbers)
    return jt.Truncated(getattr(jt, name)(*parameters), low)


def _quartic(x, loc):
    return -((x - loc) ** 4)


def _box(a, low):
    """Each has its own means and covariance, in 10 dimensions."""
    covariance = jnp.eye(10) + a[:, None, None]
    return jt.TruncatedMultivariateNormal(jnp.outer(a, jnp.arange(10)), covariance, low[:, None])


LAWS = {name: functools.partial(_cut, name) for name in CASES} | {
    "LogConcave": lambda a, low: jt.Truncated(jt.LogConcave(_quartic, a), low),
    "Affine normal": lambda a, low: jt.Truncated(jt.Affine(jt.Normal(), a, -a), low),
    "censored normal": lambda a, low: jt.Censored(jt.Normal(a, a), low),
    "rounded normal": lambda a, low: jt.Rounded(jt.Truncated(jt.Normal(a, a), low)),
    "delay": lambda a, low: jt.Convolved(jt.Gamma(a), jt.Uniform(0.0, low)),
    "two normals": lambda a, low: jt.TruncatedMixture([jt.Normal(a, a), jt.Normal(-a)], low=low),
}


def _draws(law: Callable, a, low, key):
    return law(a, low).sample(key)


def _likelihood(law: Callable, a, low, key):
    def total(a):
        made = law(a, low)
        return made.log_prob(low[:, None] + jnp.ones(10) if law is _box else low + 1).sum()

    return jax.value_and_grad(total)(a)


def _step(a, low, key):
    """Each polytope is a simplex in 10 dimensions, with its own covariance."""
    matrix = np.vstack([np.eye(10), -np.ones(10)])
    covariance = jnp.eye(10) + a[:, None, None]
    law = jt.TruncatedMultivariateNormal(0.0, covariance, low[:, None], constraint_matrix=matrix)
    return law.step(key, jnp.zeros((len(a), 10)))


def _is_closed(name: str, quantity: str) -> bool:
    family = getattr(jt, name)(*CASES[name][0][:-2]) if name in CASES else jt.Normal()
    return quantity in family._methods.closed


def rows() -> Iterator[Row]:
    for work, function, size, quantity in (
        ("draws", _draws, DRAWS, "quantile"),
        ("likelihood", _likelihood, ROWS, "mass"),
    ):
        for name, law in LAWS.items():
            usual = LIMITS[f"{'closed' if _is_closed(name, quantity) else 'looped'} {work}"]
            title, kind = f"{name} {work}", "int32" if name in COUNTS else "float32"
            yield Row(title, functools.partial(function, law), size, LIMITS.get(title, usual), kind)
        for name, boxes in (("one box", 1), (f"{BOXES:,} boxes", BOXES)):
            limits = LIMITS[f"box {work}"]
            yield Row(f"{name} {work}", functools.partial(function, _box), boxes, limits)
    yield Row(f"{BOXES:,} polytopes step", _step, BOXES, LIMITS["step"])
    # This kernel is split in other places when a parameter is a constant.
    fair = functools.partial(_draws, lambda a, low: jt.Truncated(jt.NegativeBinomial(a, 0.5), low))
    yield Row(
        "NegativeBinomial(a, 0.5) draws", fair, DRAWS, LIMITS["NegativeBinomial draws"], "int32"
    )


def lowered(row: Row, sharding: jax.NamedSharding) -> jax.stages.Lowered:
    like = functools.partial(jax.ShapeDtypeStruct, sharding=sharding)
    a, low = like((row.size,), "float32"), like((row.size,), row.bound_type)
    return jax.jit(row.function).lower(a, low, like((2,), "uint32"))


def figures(program: jax.stages.Lowered, size: int) -> Figures:
    compiled = program.compile()
    launches, waits, moved = cost(compiled.as_text())
    memory = compiled.memory_analysis().temp_size_in_bytes
    return launches, waits, round(moved / size), round(memory / size)


def main(wanted: list[str]) -> int:
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=H100)
    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices[:1]), "x"), jax.P())
    chosen = [row for row in rows() if any(text in row.name for text in wanted or [""])]
    print("| call | launches | waits | bytes | memory |\n|---|--:|--:|--:|--:|", flush=True)
    misses = 0
    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(figures, lowered(row, sharding), row.size) for row in chosen]
        for row, job in zip(chosen, jobs, strict=True):
            pairs = list(zip(job.result(), row.limits, strict=True))
            cells = (f"{x:,}" + (f" OVER {limit:,}" if x > limit else "") for x, limit in pairs)
            print(f"| {row.name} | {' | '.join(cells)} |", flush=True)
            misses += any(x > limit for x, limit in pairs)
    print(f"{misses} of {len(chosen)} calls are over a limit")
    return int(misses > 0 or not chosen)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
