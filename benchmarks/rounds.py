"""`python -m benchmarks.rounds` counts the rounds that an accelerator's loops take, on the CPU."""

import jax
import numpy as np
from jax import lax

import jaxtrunc as jt
from benchmarks.workloads import FAMILIES, Workload
from tests import as_gpu

DRAWS, ROWS, KEYS = 2**20, 2**14, 10


def counting(loop, rounds: list):
    """`lax.while_loop`, which also notes each round."""

    def counted(goes_on, body, state):
        def step(state):
            jax.debug.callback(lambda: rounds.append(None))
            return body(state)

        return loop(goes_on, step, state)

    return counted


def main() -> None:
    as_gpu.install()
    rounds: list = []
    lax.while_loop = counting(lax.while_loop, rounds)

    def taken(function, *arguments) -> int:
        rounds.clear()
        jax.block_until_ready(function(*arguments))
        jax.effects_barrier()
        return len(rounds)

    print("| family | draws | likelihood |\n|---|--:|--:|")
    draw = jax.jit(lambda law, key: law.sample(key))
    likelihood = jax.jit(lambda law: law.log_prob(law.low))
    for name in FAMILIES:
        if not object.__new__(getattr(jt, name))._supplies("_quantile_route"):
            law, keys = Workload.of(name, DRAWS, np.float32).dist, map(jax.random.key, range(KEYS))
            draws = np.mean([taken(draw, law, key) for key in keys])
            law = Workload.of(name, ROWS, np.float32).dist
            print(f"| {name} | {draws:.1f} | {taken(likelihood, law)} |", flush=True)


if __name__ == "__main__":
    main()
