"""The stored reference values of a family, as one batch."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxtrunc as jt
from tests.references.table import COUNTS

POINTS = 6


class Batch:
    """All cases of a family in one precision, so that one compilation serves them."""

    def __init__(self, family, dtype):
        self.family, self.dtype, self.discrete = family, np.dtype(dtype), family in COUNTS
        self.eps = float(np.finfo(dtype).eps)
        self.cases = json.loads(
            Path(__file__).with_name("values").joinpath(f"{family}.json").read_text()
        )
        self.numbers = np.array([case["numbers"] for case in self.cases]).T
        self.origin, self.spread = (
            np.array([case[name] for case in self.cases]) for name in ("origin", "spread")
        )
        self.xs = np.array(
            [(case["xs"] + [case["origin"]] * POINTS)[:POINTS] for case in self.cases]
        ).T
        self.has_point = np.arange(POINTS)[:, None] < np.array(
            [len(case["xs"]) for case in self.cases]
        )
        self.is_real = [
            not (self.discrete and i >= len(self.numbers) - 2) and (family, i) != ("Binomial", 0)
            for i in range(len(self.numbers))
        ]

    def typed(self, x):
        """Values of x in the type that the library uses for them."""
        if not self.discrete:
            return jnp.asarray(x, self.dtype)
        return jnp.where(
            np.isinf(x),
            jnp.iinfo(jnp.result_type(int)).max,
            np.where(np.isinf(x), 0, x).astype(int),
        )

    def inputs(self):
        return [
            jnp.asarray(x, self.dtype) if real else self.typed(x)
            for x, real in zip(self.numbers, self.is_real, strict=True)
        ]

    def build(self, inputs=None):
        *parameters, low, high = self.inputs() if inputs is None else inputs
        return jt.Truncated(getattr(jt, self.family)(*parameters), low, high)

    def want(self, name, order=None, index=None):
        """A value, or its "first" or "second" derivative in an input. NaN where there is none."""
        rows = [
            case["values"] if order is None else case[order][index] or {} for case in self.cases
        ]
        if name in ("log_prob", "log_cdf", "log_sf"):
            return np.array(
                [[row.get(f"{name} {i}", np.nan) for row in rows] for i in range(POINTS)]
            )
        return np.array([row.get(name, np.nan) for row in rows])

    def conditioning(self, name):
        """What 2 ulp in each parameter do to a value."""
        slopes = (x * self.want(name, "first", i) for i, x in enumerate(self.numbers[:-2]))
        return 2 * self.eps * sum(np.nan_to_num(np.abs(slope)) for slope in slopes)

    def worst(self, errors):
        """The largest error, with NaN the worst of all, and the case where it arose."""
        errors = np.where(np.isnan(errors), np.inf, errors)
        index = np.unravel_index(np.argmax(errors), errors.shape)
        return float(
            errors[index]
        ), f"{self.family}{tuple(self.cases[index[-1]]['numbers'])} {tuple(map(int, index[:-1]))}"
