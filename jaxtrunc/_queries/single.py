"""One family on an interval: the kind of law that all the others are made of."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxtrunc._backend.context import is_traced
from jaxtrunc._core import inputs
from jaxtrunc._core.batches import Change, changed
from jaxtrunc._core.closure import Closure
from jaxtrunc._core.contract import Hooks
from jaxtrunc._core.cut import COMPLAINTS, Fault
from jaxtrunc._core.interval import UNBOUNDED, Given, Interval
from jaxtrunc._queries import censoring, queries, scores
from jaxtrunc._sampling.batching import Plan
from jaxtrunc._univariate import edges
from jaxtrunc._univariate.levels import Level


class Single(NamedTuple):
    """It answers the queries of a `Kind`. With no interval, the family's own formulas serve."""

    family: Hooks
    interval: Interval | None = None

    @property
    def bounds(self) -> Interval:
        """The interval, or the whole line."""
        return self.interval or UNBOUNDED

    @property
    def discrete(self) -> bool:
        return self.family.discrete

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.bounds.batch_shape(self.family)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {"the batch": self.batch_shape}

    def _joint_type(self, *others: Any) -> np.dtype:
        return self.family._joint_type(self.interval, others)

    def _rebatched(self, change: Change) -> "Single":
        return Single(self.family._rebatched(change), changed(self.interval, change))

    def cut(self, interval: Interval) -> "Single":
        return Single(self.family, interval.within(self.interval))

    def checked_bounds(self, given: Given) -> Interval:
        """Further bounds as arrays. It raises if concrete ones leave nothing of the law."""
        return Interval.of(self.family, self.interval, given).within(None)

    def broadcast(self, shape: tuple[int, ...], dtype: Any = None) -> "Single":
        """The same law with a larger batch, or in another float type."""
        return Single(self.family, self.bounds.broadcast(shape, self.discrete, dtype))

    def validate(self, of_mass: bool = False, like: Any = ()) -> None:
        """Raises if a user's density is faulty, in its joint precision with the arrays in `like`.

        A query `of_mass` needs no check if the mass is a formula. Under tracing it gives NaN.
        """
        family = self.family
        if not (family._verified or (of_mass and family._methods.own_mass) or is_traced(self)):
            _complain(family, queries.fault(family, self.bounds, self._joint_type(like)))

    def _ask(self, query: Callable[..., Any], *arguments: Any, like: Any = ()) -> Any:
        self.validate(like=like)
        return query(self.family, self.bounds, *arguments)

    def _has_formula(self, name: str) -> bool:
        return self.interval is None and Hooks._supplies(self.family, name)

    def log_prob(self, x: Array, fractional: Array | None) -> Array:
        if self.interval is None and self.family.normalized:
            return queries.whole_log_prob(self.family, None, x, fractional)
        self.validate(True, () if self.discrete else x)
        return queries.log_prob(self.family, self.bounds, x, fractional)

    def log_tails(self, x: Array, fractional: Array | None) -> tuple[Array, Array]:
        self.validate(True, () if self.discrete else x)
        return queries.log_tails(self.family, self.interval, x, fractional)

    def log_prob_between(self, rows: Interval, ordered: Array | None) -> Array:
        self.validate(True, rows)
        return censoring.log_prob_between(self.family, rows.within(self.interval), ordered)

    def underived(self, value: Array) -> Array:
        return edges.underived(value, self.family)

    def quantile(self, level: Level, origin: Array | None) -> Array:
        return self._ask(queries.quantile, level, origin, like=(level.value, origin))

    def draw(self, key: Array, plan: Plan, origin: Array | None, ceiling: Any = None) -> Any:
        methods = self.family._methods
        if plan.method == "auto":
            plan = Plan(plan.shape, methods.samplers[0], *plan[2:])
        elif plan.method not in methods.samplers:
            raise ValueError(
                f"a jt.Density or a sum has no envelope for method={plan.method!r}; use 'inverse'"
            )
        self.validate(like=origin)
        closed = plan.method == "inverse" and "quantile" in methods.closed
        query = queries.sample if closed else queries.padded_sample
        x, extra, breach = query(self.family, self.bounds, origin, ceiling, key=key, plan=plan)
        if breach is not None:
            _complain(self.family, breach)
        return x, extra

    def mean(self, origin: Array | None) -> Array:
        if origin is None and self._has_formula("_mean"):
            return queries.formula(self.family, "_mean")
        return self._ask(queries.mean, origin, like=origin)

    def spread(self, root: bool) -> Array:
        if not root and self._has_formula("_variance"):
            return queries.formula(self.family, "_variance")
        return self._ask(queries.spread)[root]

    def mode(self) -> Array:
        if self._has_formula("_mode"):
            return queries.formula(self.family, "_mode")
        return self._ask(queries.mode)

    def entropy(self) -> Array:
        return self._ask(queries.entropy)

    def expect(self, f: Closure, used: Array | None = None, fallback: Array | None = None) -> Array:
        if used is None:
            return self._ask(functools.partial(queries.expect, f=f))
        return self._ask(functools.partial(queries.where_used, f=f), used, fallback)

    def crps(self, y: Array) -> Array:
        bounds = self.bounds
        half_line = bounds.inner is None and (bounds.low is None or bounds.high is None)
        if half_line and self.family._supplies("_crps_route"):
            return scores.by_formula(self.family, bounds, y)
        self.validate(True, y)
        return scores.by_tails(self, UNBOUNDED, y)

    def log_mass(self) -> Array:
        """The log of the outermost interval's probability, which needs its base's whole density."""
        inner = self.bounds.inner
        if inner is not None or not self.family.normalized:
            Single(self.family, inner).validate(True, self.interval)
        if inner is None:
            self.validate(True)
        return queries.log_mass(self.family, self.bounds)

    def ends(self) -> tuple[Array, ...]:
        """The lowest and highest x."""
        return queries.ends(self.family, self.bounds)


def _complain(family: Hooks, fault: Fault) -> None:
    code, place = map(inputs.concrete, fault)
    if code is not None and place is not None and code.any():
        index, where = inputs.first_index(code > 0)
        complaint = COMPLAINTS[int(code[index])].format(f"{place[index]:.6g}")
        raise ValueError(f"the density of {type(family).__name__}{where} {complaint}")
