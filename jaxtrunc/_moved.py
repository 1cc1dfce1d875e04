"""Where the classes in a pickle of release 0.1.0 live now. A pickle names their private modules."""

import importlib
import sys
from types import ModuleType
from typing import Any

_HOMES = {
    "_coordinates": "_core.coordinates",
    "_inputs": "_core.inputs",
    "_interval": "_core.interval",
    "_truncated": "_laws.truncated",
    "_drop_in": "_laws.drop_in",
    "_families.base": "_family.base",
    "_numpyro_support": "numpyro._support",
}


class _Moved(ModuleType):
    """Imports its new home only when asked for a name, since NumPyro is optional."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = _HOMES[self.__name__.removeprefix("jaxtrunc.")]
        return getattr(importlib.import_module(f"jaxtrunc.{home}"), name)


sys.modules.update({f"jaxtrunc.{old}": _Moved(f"jaxtrunc.{old}") for old in _HOMES})
