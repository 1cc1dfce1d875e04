"""Where the private modules that pickles of earlier releases name have gone."""

import importlib
import sys
from types import ModuleType
from typing import Any

_HOMES = {
    # 0.1.0
    "_coordinates": "_core.coordinates",
    "_inputs": "_core.inputs",
    "_interval": "_core.interval",
    "_truncated": "_distributions.truncated",
    "_drop_in": "_distributions.drop_in",
    "_numpyro_support": "numpyro._support",
    # 0.2.0
    "_boxes": "_multivariate",
    "_boxes.region": "_multivariate.region",
    "_family": "_families",
    "_family.base": "_families.base",
    "_family.closure": "_core.closure",
    "_laws": "_distributions",
    "_laws.censored": "_distributions.censored",
    "_laws.divergence": "_distributions.divergence",
    "_laws.drop_in": "_distributions.drop_in",
    "_laws.mixture": "_distributions.mixture",
    "_laws.multivariate_normal": "_distributions.multivariate_normal",
    "_laws.truncated": "_distributions.truncated",
}


class _Moved(ModuleType):
    """Imports its new home only when asked for a name, since NumPyro is optional."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _HOMES[self.__name__.removeprefix("jaxtrunc.")]
        return getattr(importlib.import_module(f"jaxtrunc.{home}"), name)


sys.modules.update({f"jaxtrunc.{old}": _Moved(f"jaxtrunc.{old}") for old in _HOMES})
