"""The one place that chooses how each quantity is found, from the hooks that a family supplies."""

from typing import Any

from jaxtrunc._core.contract import Hooks, Methods
from jaxtrunc._core.cut import Restriction
from jaxtrunc._integrators import piecewise
from jaxtrunc._integrators.panels import GaussPanels
from jaxtrunc._integrators.partition import partition
from jaxtrunc._integrators.quadrature import Adaptive
from jaxtrunc._integrators.recurrence import ByRecurrence
from jaxtrunc._sampling import draws
from jaxtrunc._univariate import defaults, mass, moments, quantiles, tails
from jaxtrunc._univariate.anchoring import inspected_fault, make_cut
from jaxtrunc._univariate.expectation import expectation_from_anchor

_BY_REJECTION = "tangent", "devroye"

ANY_SHAPE = Methods(
    integrator=piecewise.Piecewise(),
    measure=mass.mass_by_pieces,
    log_odds=tails.odds_by_pieces,
    for_quantiles=Restriction.resolved,
    quantile=quantiles.quantile_by_pieces,
    inversion=draws.invert_by_pieces,
    mean=moments.mean_by_expectation,
    spread=moments.spread_by_expectation,
    entropy=moments.entropy_by_expectation,
    expectation=piecewise.expectation,
    peak=defaults.peak_by_pieces,
    mode=defaults.mode_by_pieces,
    fault=lambda law: partition(law.resolved()).fault,
    least_for_a_table=piecewise.LEAST_FOR_A_TABLE,
    samplers=("inverse",),
    closed=frozenset({"density"}),
    tabled=frozenset({"mass", "mean", "moments", "quantile", "mode", "expectation"}),
    own_mass=False,
    inspected=False,
)


def methods(family: Hooks) -> Methods:
    """The methods of a family. They depend on no array, so they are fixed when tracing."""
    has = family._supplies
    if has("_breakpoints"):
        return ANY_SHAPE

    kind = (
        ByRecurrence if has("_recurrence") else GaussPanels if has("_singularities") else Adaptive
    )
    is_closed = {
        "density": True,
        # Without a closed `integral`, a built-in mass ends in Gauss panels.
        "mass": has("mass_route") and (has("integral") or kind is not GaussPanels),
        "tails": family._verified and family.normalized and has("_tails_route"),
        "mean": has("_mean_route"),
        "moments": has("_moments_route"),
        "quantile": has("_quantile_route"),
    }

    by: tuple[Any, Any, Any]
    if family.discrete:
        by = make_cut, quantiles.quantile_of_counts, draws.invert_counts
    elif is_closed["quantile"]:
        by = Restriction.resolved, quantiles.quantile_by_formula, draws.invert_formula
    else:
        by = make_cut, quantiles.quantile_by_newton, draws.invert_by_newton

    for_quantiles, quantile, inversion = by

    # Under a power tail or a user's map, a moment may have weight beyond the floats.
    checked = family._power_tail or family._has_user_map
    mean = moments.mean_by_expectation if checked else moments.mean_by_integral
    spread = moments.spread_by_expectation if checked else moments.spread_by_integral
    entropy = moments.entropy_by_expectation if checked else moments.entropy_by_integral
    is_tabled = {
        "mass": not family._verified and not has("mass_route"),
        "mean": not family._verified or checked,
        "moments": not family._verified or checked,
        "quantile": not family._verified,
        "mode": family._has_user_map,
        "expectation": True,
    }
    return Methods(
        integrator=kind(closed=has("integral")),
        measure=mass.mass_by_formula if has("mass_route") else mass.mass_from_anchor,
        log_odds=tails.odds_of_parts,
        for_quantiles=for_quantiles,
        quantile=quantile,
        inversion=inversion,
        mean=moments.mean_by_formula if is_closed["mean"] else mean,
        spread=moments.spread_by_formula if is_closed["moments"] else spread,
        entropy=moments.entropy_by_formula if is_closed["moments"] else entropy,
        expectation=expectation_from_anchor,
        peak=defaults.peak_by_search,
        mode=defaults.mode_of_a_map if family._has_user_map else defaults.mode_by_search,
        fault=inspected_fault,
        least_for_a_table=quantiles.LEAST_FOR_A_TABLE,
        samplers=("inverse", *_BY_REJECTION)
        if is_closed["quantile"]
        else (*_BY_REJECTION, "inverse"),
        closed=frozenset(name for name, closed in is_closed.items() if closed),
        tabled=frozenset(name for name, tabled in is_tabled.items() if tabled),
        own_mass=has("mass_route"),
        inspected=not family._verified,
    )
