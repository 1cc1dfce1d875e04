"""A simulation too large for memory: E[X - a | X > a] of a gamma law, over a grid of a and shape.

    python examples/large_simulation.py --draws 1e9

For several processes, start one on each host, with ranks from 0:

    python examples/large_simulation.py --coordinator HOST:PORT --processes 2 --rank 0

Each chunk has its own key, so the result does not depend on how many devices share the work.
"""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import PartitionSpec
from tqdm import trange

import jaxtrunc as jt

BOUNDS = np.array([0.1, 1, 10, 1e3, 1e6])
SHAPES = np.array([0.2, 1, 5, 50])[:, None]


def law() -> jt.Truncated:
    return jt.Truncated(jt.Gamma(SHAPES), above=BOUNDS)


def moments(number: jax.Array, length: int) -> jax.Array:
    """The means of the excess and of its square in one chunk, for every cell of the grid."""
    key = jax.random.fold_in(jax.random.key(0), number[0])
    excess = law().sample(key, (length,), origin=BOUNDS)
    return jnp.stack([excess.mean(0), (excess**2).mean(0)])[None]


def simulate(chunks: int, length: int) -> np.ndarray:
    """`moments` over all chunks. In each step, every device takes one."""
    devices, spec = jax.device_count(), PartitionSpec("chunk")
    mesh = jax.make_mesh((devices,), ("chunk",))

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=PartitionSpec(), out_specs=spec)
    def step(first: jax.Array) -> jax.Array:
        return moments(first[None] + jax.lax.axis_index("chunk"), length)

    total = np.zeros((2, *law().batch_shape))
    for first in trange(0, chunks, devices, disable=jax.process_index() > 0 or None):
        results = process_allgather(step(np.int32(first)), tiled=True)
        total += results[: chunks - first].sum(0, dtype=np.float64)
    return total / chunks


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--draws", type=float, default=1e9, help="over the whole grid")
    parser.add_argument("--chunk", type=int, default=100_000, help="draws for each cell at a time")
    parser.add_argument("--coordinator", help="HOST:PORT of rank 0")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--rank", type=int, default=0)
    options = parser.parse_args()
    if options.processes > 1:
        if options.coordinator is None:
            parser.error("several processes need --coordinator")
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=options.coordinator,
        )

    chunks = math.ceil(options.draws / (options.chunk * BOUNDS.size * SHAPES.size))
    mean, square = simulate(chunks, options.chunk)
    exact = np.asarray(law().mean(origin=BOUNDS))
    z = (mean - exact) / np.sqrt((square - mean**2) / (chunks * options.chunk))
    if jax.process_index() == 0:
        print(f"{'shape':>8}{'a':>10}{'mean excess':>14}{'exact':>14}{'Z':>8}")
        for (i, j), value in np.ndenumerate(mean):
            print(f"{SHAPES[i, 0]:8g}{BOUNDS[j]:10g}{value:14.6f}{exact[i, j]:14.6f}{z[i, j]:8.2f}")


if __name__ == "__main__":
    main()
