"""The one place that picks the method for each quantity, from the hooks that a family supplies."""

import enum
from typing import NamedTuple

from jaxtrunc._core.contract import Hooks


class Method(enum.Enum):
    """The values are the manual's words."""

    CLOSED_FORM = "closed form"
    HYBRID = "closed form and Gauss panels"
    FROM_ANCHOR = "from the anchor"
    GAUSS_PANELS = "Gauss panels"
    RECURRENCE = "_recurrence"
    ADAPTIVE = "adaptive quadrature"
    PIECEWISE = "piecewise"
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
    """The methods of a family. They depend on no array, so they are fixed when tracing."""

    if family._supplies("_breakpoints"):
        any_shape, moments = Method.PIECEWISE, Method.EXPECTATION
        return Methods(any_shape, any_shape, any_shape, moments, moments, False, any_shape)

    def closed(hook: str, otherwise: Method) -> Method:
        return Method.CLOSED_FORM if family._supplies(hook) else otherwise

    if family._supplies("_recurrence"):
        integrator = Method.RECURRENCE
    elif family._supplies("_singularities"):
        integrator = Method.GAUSS_PANELS
    else:
        integrator = Method.ADAPTIVE
    mass, piece = closed("mass_route", Method.FROM_ANCHOR), closed("integral", integrator)
    if mass is Method.CLOSED_FORM and piece is Method.GAUSS_PANELS:
        mass = Method.HYBRID
    # Under a power tail, a moment's sum runs past the floats.
    checked = family._power_tail or family._has_user_map
    moments = Method.EXPECTATION if checked else integrator
    return Methods(
        mass,
        piece,
        integrator,
        mean=closed("_mean_route", moments),
        moments=moments,
        closed_tails=family._verified and family.normalized and family._supplies("_tails_route"),
        quantile=quantile_method(family),
    )


def quantile_method(family: Hooks) -> Method:
    """That field alone, for a draw: all of them would take a twentieth of an eager one."""
    if family._supplies("_breakpoints"):
        return Method.PIECEWISE
    return Method.CLOSED_FORM if family._supplies("_quantile_route") else Method.NEWTON


def is_closed(family: Hooks, quantity: str) -> bool:
    """Whether this field of its `Methods` is a closed form."""
    return getattr(methods(family), quantity) is Method.CLOSED_FORM


def is_piecewise(family: Hooks) -> bool:
    """Whether its density may have any shape, so that no integral can start from a peak."""
    return methods(family).mass is Method.PIECEWISE


def has_own_mass(family: Hooks) -> bool:
    """Whether its mass is a formula, which needs no search and so no check of its density."""
    return methods(family).mass in (Method.CLOSED_FORM, Method.HYBRID)
