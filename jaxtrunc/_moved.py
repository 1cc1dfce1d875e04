"""Where the private modules that pickles of earlier releases name have gone."""

import importlib
import sys
from types import ModuleType
from typing import Any

# `Family` and `Constraint` are named by a user's own family that cloudpickle stored by value.
_HOMES = {
    # 0.1.0
    "_inputs": "_core.inputs",
    "_interval": "_core.interval",
    "_truncated": "_distributions.truncated",
    "_numpyro_support": "numpyro._support",
    # 0.2.0
    "_boxes": "_multivariate",
    "_boxes.region": "_multivariate.region",
    "_family": "_families",
    "_family.base": "_distributions.family",
    "_family.closure": "_core.closure",
    "_laws": "_distributions",
    "_laws.censored": "_distributions.censored",
    "_laws.mixture": "_distributions.mixture",
    "_laws.multivariate_normal": "_multivariate.laws",
    "_laws.truncated": "_distributions.truncated",
    # 0.3.0
    "_core.scattered": "_core.closure",
    "_distributions.multivariate_normal": "_multivariate.laws",
    "_distributions.multivariate_t": "_multivariate.laws",
    "_families.affine": "_distributions.affine",
    "_families.base": "_distributions.family",
    "_families.transformed": "_distributions.transformed",
}


class _Moved(ModuleType):
    """Imports its new home only when asked for a name, since NumPyro is optional."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _HOMES[self.__name__.removeprefix("jaxtrunc.")]
        return getattr(importlib.import_module(f"jaxtrunc.{home}"), name)


sys.modules.update({f"jaxtrunc.{old}": _Moved(f"jaxtrunc.{old}") for old in _HOMES})
