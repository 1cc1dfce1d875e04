"""Prints the manual's table of each family's methods, from the dispatch itself."""

import jaxtrunc as jt
from jaxtrunc._univariate import moments

# All but the first have the methods of their base.
GENERIC = "Family", "Affine", "Transformed", "Rounded", "Convolved"


def row(kind: type) -> tuple[str, ...]:
    own = object.__new__(kind)._methods
    integrator, closed = own.integrator.name, "closed form"
    mass = closed if "mass" in own.closed else integrator
    if "mass" not in own.closed and (own.own_mass or own.integrator.closed):
        mass = f"{closed} and {integrator}"
    spread = "as `expect`" if own.spread is moments.spread_by_expectation else integrator
    quantile = "Newton's method" if "tangent" in own.samplers else integrator
    quantile = "search" if kind.discrete else closed if "quantile" in own.closed else quantile
    draws = "inversion" if own.samplers[0] == "inverse" else "rejection"
    mean, spread = (closed if name in own.closed else spread for name in ("mean", "moments"))
    return mass, mean, spread, quantile, draws


def table() -> str:
    groups: dict[tuple[str, ...], list[str]] = {}
    for name in jt.__all__:
        kind = getattr(jt, name)
        if isinstance(kind, type) and issubclass(kind, jt.Family) and name not in GENERIC:
            groups.setdefault(row(kind), []).append(f"`{name}`")
    header = "family", "mass, density and tails", "mean", "variance and entropy", "`icdf`", "draws"
    rows = [
        header,
        ("---",) * 6,
        *((", ".join(names), *key) for key, names in sorted(groups.items())),
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)


if __name__ == "__main__":
    print(table())
