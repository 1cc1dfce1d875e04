"""What the members of families and truncated laws do before their compiled query: check input."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxtrunc._backend.context import is_traced, known_size
from jaxtrunc._core import inputs
from jaxtrunc._core.contract import Hooks, Typed
from jaxtrunc._core.cut import COMPLAINTS, Fault
from jaxtrunc._core.interval import UNBOUNDED, Given, Interval
from jaxtrunc._core.rows import rows_of
from jaxtrunc._queries import censoring, queries
from jaxtrunc._sampling.batching import Plan
from jaxtrunc._sampling.draws import SampleInfo
from jaxtrunc._sampling.randomness import MAX_ROUNDS
from jaxtrunc._sampling.rejection import DEFAULT_MAX_PROPOSALS
from jaxtrunc._special import counts
from jaxtrunc._univariate import dispatch

Method = Literal["auto", "tangent", "devroye", "inverse"]
OnFailure = Literal["nan", "mode"]
_METHODS, _ON_FAILURE = get_args(Method), get_args(OnFailure)


def validate(
    family: Hooks, interval: Interval | None, of_mass: bool = False, like: Any = ()
) -> None:
    """Raises if a user's density is faulty, in its joint precision with the arrays in `like`.

    A query `of_mass` needs no check if the family has its own. Under tracing, it gives NaN instead.
    """
    if family._verified or (of_mass and dispatch.has_own_mass(family)):
        return
    if not is_traced((family, interval)):
        interval = interval or UNBOUNDED
        _complain(family, queries.fault(family, interval, family._joint_type(interval, like)))


def ask(
    query: Callable[..., Any],
    family: Hooks,
    interval: Interval,
    *arguments: Any,
    of_mass: bool = False,
    like: Any = (),
) -> Any:
    """Runs a query of a density that passes `validate`."""
    validate(family, interval, of_mass, like)
    return query(family, interval, *arguments)


def log_mass(family: Hooks, interval: Interval) -> Array:
    """The log of the interval's probability, which needs the base's whole density."""
    if interval.inner is not None or not family.normalized:
        validate(family, interval.inner, True, interval)
    if interval.inner is None:
        validate(family, interval, True)
    return queries.log_mass(family, interval)


def log_prob_between(family: Hooks, inner: Interval | None, given: Given) -> Array:
    """The log-likelihood of values that are known only to lie between the given bounds."""
    rows, ordered = rows_of(family, inner, given)
    validate(family, inner, True, rows)
    return censoring.log_prob_between(family, rows, ordered)


def icdf(family: Hooks, interval: Interval, p: ArrayLike) -> Array:
    """The quantiles at p."""
    p = inputs.as_real("p", p)
    inputs.joint_shape({"p": p.shape, "the batch": interval.batch_shape(family)})
    return ask(queries.icdf, family, interval, p, like=p)


def expect(family: Hooks, interval: Interval, f: Callable[[Array], Any]) -> Array:
    """The expectation of a user's function."""
    closure = queries.as_closure(f, family._joint_type(interval))
    return ask(queries.expect, family, interval, closure)


def as_origin(family: Typed, origin: Any) -> Array:
    """The `origin` of draws."""
    if family.discrete:
        return inputs.as_count("origin", origin, "exact")
    return inputs.checked("origin", origin, inputs.REAL)


def as_mean_origin(discrete: bool, origin: Any, batch_shape: tuple[int, ...]) -> Array:
    """The `origin` of a mean."""
    origin = 0 if origin is None else origin
    whole = discrete and inputs.is_whole(origin)
    origin = (
        inputs.as_count("origin", origin, "exact") if whole else inputs.as_real("origin", origin)
    )
    inputs.joint_shape({"origin": origin.shape, "the batch": batch_shape})
    return origin


def require_fit(origin: Array, shape: tuple[int, ...]) -> None:
    """Raises unless the `origin` of draws fits their shape."""
    if inputs.joint_shape({"origin": origin.shape, "the draws": shape}) != shape:
        raise ValueError(f"origin must broadcast to the draws' shape {shape}, got {origin.shape}")


def sample(
    family: Hooks,
    interval: Interval,
    key: Array,
    sample_shape: Any,
    method: str,
    origin: Any,
    max_proposals: Any,
    on_failure: str,
    with_info: bool = False,
    ceiling: Array | None = None,
) -> tuple[Array, SampleInfo]:
    """The draws, and their info or None."""
    _require_choice("method", method, _METHODS)
    _require_choice("on_failure", on_failure, _ON_FAILURE)
    inputs.require_key(key)
    shape = inputs.as_shape("sample_shape", sample_shape) + interval.batch_shape(family)
    if (known_size(shape) or 0) > 2**32:
        raise ValueError(f"one call gives at most 2**32 draws, got shape {shape}; split the key")
    limit = inputs.as_limit("max_proposals", max_proposals, MAX_ROUNDS) or DEFAULT_MAX_PROPOSALS
    if origin is not None:
        origin = as_origin(family, origin)
        require_fit(origin, shape)
    quantile = dispatch.quantile_method(family)
    if method == "auto":
        method = "tangent" if quantile is dispatch.Method.NEWTON else "inverse"
    elif method != "inverse" and quantile is dispatch.Method.PIECEWISE:
        raise ValueError(f"a jt.Density has no envelope for method={method!r}; use 'inverse'")
    plan = Plan(shape, method, limit)
    validate(family, interval, like=origin)
    options = {"impute": on_failure == "mode", "with_info": with_info}
    looped = method != "inverse" or quantile is not dispatch.Method.CLOSED_FORM
    query = queries.padded_sample if looped else queries.sample
    x, info, breach = query(family, interval, origin, ceiling, key=key, plan=plan, **options)
    if breach is not None:
        _complain(family, breach)
    return x, info


def held(draws: Array) -> Array:
    """The draws, unless they are concrete counts of which one has overflowed."""
    if draws.dtype.kind == "i" and (known := inputs.concrete(draws)) is not None and known.size:
        top = counts.infinity()
        if known.max() == top or (known.min() <= -top and (known == -top).any()):
            wider = "" if jax.config.jax_enable_x64 else ", or set jax_enable_x64"
            raise ValueError(f"a draw overflows {draws.dtype}; cut the law with high={wider}")
    return draws


def _complain(family: Hooks, fault: Fault) -> None:
    code, place = map(inputs.concrete, fault)
    if code is not None and place is not None and code.any():
        index, where = inputs.first_index(code > 0)
        complaint = COMPLAINTS[int(code[index])].format(f"{place[index]:.6g}")
        raise ValueError(f"the density of {type(family).__name__}{where} {complaint}")


def _require_choice(name: str, value: Any, choices: Any) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
