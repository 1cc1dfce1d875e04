"""The size of each member's traced program, which is what a user waits for at a first call.

`python -m tests.references.budgets [LAW ...]` records the sizes in `budgets.json`. These are the
one reference that comes from the library itself: they are limits, and not right answers.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxtrunc as jt

PATH = Path(__file__).with_name("budgets.json")
ORDERS = {"value": lambda f: f, "gradient": jax.value_and_grad, "hessian": jax.hessian}
ROWS = np.linspace(1, 2, 100, dtype=np.float32)


def _quartic(x, loc, scale):
    return -(((x - loc) / scale) ** 4)


# One law for each method. Each takes two traced numbers, on which all its real parameters depend.
BASES = {
    "Normal": lambda p: jt.Normal(p[0] * ROWS, p[1] * ROWS),
    "Gamma": lambda p: jt.Gamma(p[0] * ROWS, p[1] * ROWS),
    "NegativeBinomial": lambda p: jt.NegativeBinomial(p[0] * ROWS, p[1] * ROWS),
    "LogConcave": lambda p: jt.LogConcave(_quartic, p[0] * ROWS, p[1]),
    "Transformed": lambda p: jt.Transformed(jt.Normal(p[0] * ROWS, p[1]), jnp.exp, jnp.log),
    "Density": lambda p: jt.Density(_quartic, p[0] * ROWS, p[1]),
    "mixture": lambda p: [jt.Gamma(p[0] * ROWS, p[1]), jt.LogNormal(p[0], p[1])],
}
MEMBERS = {
    "log_prob": lambda law, x: law.log_prob(x),
    "icdf": lambda law, x: law.icdf(ROWS / 3),
    "sample": lambda law, x: law.sample(jax.random.key(0)),
    "variance": lambda law, x: law.variance(),
    "censored log_prob": lambda law, x: jt.Censored(law.base, high=x + 1).log_prob(x),
}
BOXES = {"pair": 2, "simplex": 5}


def members(law):
    return ["log_mass"] if law in BOXES else list(MEMBERS)


def orders(member):
    """Hessians are held where the manual promises them. Others take too long to trace."""
    return list(ORDERS)[: 3 if "log_" in member else 2]


def program(law, member):
    """A scalar function of two numbers."""

    def of_box(p):
        size = BOXES[law]
        matrix = np.vstack([np.eye(size), -np.ones(size)]) if law == "simplex" else None
        given = p[0] * ROWS[:size], jnp.eye(size) + p[1], -1.0
        return jt.TruncatedMultivariateNormal(*given, constraint_matrix=matrix).log_mass()

    def of_interval(p):
        base = BASES[law](p)
        cut = jt.TruncatedMixture if law == "mixture" else jt.Truncated
        counts = law != "mixture" and base.discrete
        low = (3 * ROWS).astype(np.int32) if counts else ROWS / 4
        result = MEMBERS[member](cut(base, low=low), low + (1 if counts else 0.25))
        return result.astype(p.dtype).sum()

    return of_box if law in BOXES else of_interval


def equations(jaxpr):
    """Those that a CPU compiles. `make cuda` holds the branches of an accelerator."""
    total = 0
    for step in jaxpr.eqns:
        parts = [x for v in step.params.values() for x in (v if isinstance(v, tuple) else [v])]
        if platforms := step.params.get("branches_platforms"):
            on_cpu = [names is None or "cpu" in names for names in platforms]
            parts = [step.params["branches"][on_cpu.index(True)]]
        total += sum(equations(x) for x in parts if hasattr(x, "eqns")) or 1
    return total


def size(law, member, order):
    with jax.enable_x64(False):
        return equations(jax.make_jaxpr(ORDERS[order](program(law, member)))(np.ones(2, "float32")))


if __name__ == "__main__":
    for law in sys.argv[1:] or [*BASES, *BOXES]:
        sizes = {
            member: [size(law, member, order) for order in orders(member)]
            for member in members(law)
        }
        table = (json.loads(PATH.read_text()) if PATH.exists() else {}) | {law: sizes}
        rows = (f"{json.dumps(name)}: {json.dumps(table[name])}" for name in sorted(table))
        PATH.write_text("{\n" + ",\n".join(rows) + "\n}\n")
        jax.clear_caches()
