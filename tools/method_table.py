"""Prints the manual's table of each family's methods, from the dispatch itself."""

import jaxtrunc as jt
from jaxtrunc._univariate.dispatch import Method, methods

# The last two have the methods of their base.
GENERIC = "Family", "Affine", "Transformed"


def row(kind: type) -> tuple[str, ...]:
    own = methods(object.__new__(kind))
    mass = own.piece if own.mass is Method.FROM_ANCHOR else own.mass
    if own.mass is Method.FROM_ANCHOR and own.piece is Method.CLOSED_FORM:
        mass = Method.HYBRID  # a built-in `integral` that needs an anchor ends in panels
    quantile = "search" if kind.discrete else own.quantile.value
    draws = "rejection" if own.quantile is Method.NEWTON else "inversion"
    return mass.value, own.mean.value, own.moments.value, quantile, draws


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
