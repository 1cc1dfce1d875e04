"""The one place that picks the method for each quantity, from the hooks that a family supplies."""

import enum
import functools
from typing import Any, NamedTuple

from jaxtrunc._core.contract import Hooks


class Method(enum.Enum):
    """The values are the manual's words."""

    CLOSED_FORM = "closed form"
    HYBRID = "closed form and Gauss panels"
    FROM_ANCHOR = "from the anchor"
    GAUSS_PANELS = "Gauss panels"
    RECURRENCE = "recurrence"
    ADAPTIVE = "adaptive quadrature"
    EXPECTATION = "as `expect`"
    NEWTON = "Newton's method"


class Methods(NamedTuple):
    """How a family's quantities are found."""

    mass: Method  # of an interval. The density and both tails follow from it.
    piece: Method  # the integral of the density, away from an anchor
    integrator: Method  # for any other integral from an anchor
    mean: Method
    moments: Method
    closed_tails: bool  # whether the untruncated law has a formula for both tails
    quantile: Method  # if it is closed, draws invert it. Otherwise they are by rejection.


def methods(family: Hooks) -> Methods:
    """The methods of a family. They depend on its class alone, so they are fixed when tracing."""
    kind: Any = type(family)
    return _methods(kind)


@functools.cache
def _methods(kind: Any) -> Methods:
    def closed(hook: str, otherwise: Method) -> Method:
        return Method.CLOSED_FORM if kind.supplies(hook) else otherwise

    if kind.supplies("recurrence"):
        integrator = Method.RECURRENCE
    elif kind.supplies("singularities"):
        integrator = Method.GAUSS_PANELS
    else:
        integrator = Method.ADAPTIVE
    mass, piece = closed("mass_route", Method.FROM_ANCHOR), closed("integral", integrator)
    if mass is Method.CLOSED_FORM and piece is Method.GAUSS_PANELS:
        mass = Method.HYBRID
    # Under a power tail, a moment's sum runs past the floats.
    moments = Method.EXPECTATION if kind.power_tail else integrator
    return Methods(
        mass,
        piece,
        integrator,
        mean=closed("mean_route", moments),
        moments=moments,
        closed_tails=kind.trusted and kind.normalized and kind.supplies("tails_route"),
        quantile=closed("quantile_route", Method.NEWTON),
    )


def has_own_mass(family: Hooks) -> bool:
    """Whether its mass needs no search for the peak, and so no check of its density."""
    return methods(family).mass is not Method.FROM_ANCHOR
