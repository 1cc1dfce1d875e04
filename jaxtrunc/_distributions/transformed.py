"""A law under a monotone function of the user's."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtrunc._backend.fusion import stored, stored_with_derivatives
from jaxtrunc._core import inputs
from jaxtrunc._core.closure import Closure, at_each, scattered
from jaxtrunc._core.coordinates import Coordinate
from jaxtrunc._core.cut import Restriction
from jaxtrunc._core.trees import filled
from jaxtrunc._core.user_map import UserMap, last_floats
from jaxtrunc._distributions.affine import Wrapper
from jaxtrunc._distributions.truncated import as_base
from jaxtrunc._queries.compilation import in_layout
from jaxtrunc._queries.layout import Cost
from jaxtrunc._queries.single import Single
from jaxtrunc._special.elementary import eps, huge
from jaxtrunc._univariate import defaults
from jaxtrunc._univariate.anchoring import anchored

_NOT_INVERSE, _NOT_MONOTONE = 1, 2
_COMPLAINTS = {
    _NOT_MONOTONE: "forward must be strictly monotone on the support of the base{}",
    _NOT_INVERSE: "inverse must undo forward on the support of the base{}",
}
# Where the pair is tried, in units of the base's reach from its peak.
_PROBES = np.outer([-1, 1], 3.0 ** np.arange(-4, 3)).ravel()


class Transformed(Wrapper):
    """The law of forward(X). It is as accurate as the two functions are.

    Gradients reach the base, and whatever the functions close over.

    Args:
        base: The law of X, as for `Affine`.
        forward: A scalar function that is strictly monotone on the support, in either direction.
        inverse: Its inverse.

    Raises:
        ValueError: If the pair is seen not to be monotone or inverse. Under tracing, every result
            is NaN instead.

    Examples:
        >>> chi = jt.Transformed(jt.Gamma(1.5, 0.5), jnp.sqrt, jnp.square)
        >>> print(f"{chi.log_sf(100.0):.1f}")
        -4995.6
    """

    _has_user_map = True
    pair: Any
    params: Any = ()  # of a batch of maps

    def __init__(
        self,
        base: Any,
        forward: Callable[[Array], ArrayLike],
        inverse: Callable[[Array], ArrayLike],
    ) -> None:
        super().__init__(base)
        self._read(forward, inverse)

    def _read(self, forward: Any, inverse: Any) -> None:
        kinds = dict.fromkeys([self._base.dtype.name, jnp.result_type(float).name, "float32"])
        examples = {
            kind: (jax.ShapeDtypeStruct((), kind),) * (1 + len(self.params)) for kind in kinds
        }
        given = {"forward": forward, "inverse": inverse}
        self.pair = tuple(scattered(Closure.of(*item, examples)) for item in given.items())
        fault = _fault(self._opened())
        if (known := inputs.concrete(fault)) is not None and known.any():
            index, place = inputs.first_index(known > 0)
            raise ValueError(_COMPLAINTS[int(known[index])].format(place))
        # NaN marks a faulty element. It is a float, so that the law can be differentiated whole.
        self.soundness = jnp.where(fault > 0, jnp.nan, jnp.zeros((), "float32"))

    def _own_type(self) -> Any:
        return (
            self.bounds,
            self.params,
            [closure.typed_leaves() for closure in vars(self).get("pair", ())],
        )

    def _converted(self, name: str, value: Array, dtype: Any) -> Array:
        return value if name == "pair" else super()._converted(name, value, dtype)

    def _cast(self, dtype: Any = None) -> Self:
        # Every use of the coordinate reads the images of the ends, so they are traced here, once.
        family = super()._cast(dtype)
        return family._replace(
            images=stored_with_derivatives(_images(family)),
            heavy=stored_with_derivatives(_heavy(family)),
        )

    def _known_images(self) -> tuple[Array, Array]:
        return vars(self).get("images") or _images(self)

    def _is_valid(self) -> Array:
        return super()._is_valid() & (vars(self).get("soundness", 0) == 0)

    def _through(self, inner: Coordinate) -> UserMap:
        there, back = self._functions()
        return UserMap(inner, there, back, self._base_ends(), self._known_images(), self._heavy())

    def _functions(self) -> list[Callable[[Array], Array]]:
        return [functools.partial(at_each, f, self.dtype, params=self.params) for f in self.pair]

    def _heavy(self) -> tuple[Any, Any]:
        """At which ends the base has mass to speak of beyond its last floats."""
        return vars(self).get("heavy", (False, False))

    @property
    def support(self) -> tuple[Array, Array]:
        first, last = self._known_images()
        return jnp.where(last < first, last, first), jnp.where(last < first, first, last)

    def _log_density_at_limit(self, y: Array) -> Array:
        """The density is taken to be a power of the distance, unless three points inside bend."""
        g, (start, end) = self.coordinate(), self._ends()
        edge, inward = jnp.where(y >= end, end, start), jnp.where(y >= end, -1, jnp.ones_like(end))
        step = inward * jnp.maximum(jnp.abs(edge), 1) * (16 * eps(y))
        near = [
            jnp.where(jnp.isfinite(edge), edge + i * step, g.inner_point(y)) for i in (1, 16, 256)
        ]
        first, second, third = lax.stop_gradient(
            jax.vmap(self._log_density_inside)(jnp.stack(near))
        )
        # A power that weakens on the way to the edge, as for tanh of a normal, ends at 0.
        pole = (first > second) & (first - second > (second - third) - 2e-3)
        limit = jnp.where(pole, jnp.inf, jnp.full_like(first, -jnp.inf))
        level = (jnp.abs(first - second) < 0.01) & (
            jnp.abs(first - second) <= jnp.abs(second - third) + 1e-4
        )
        return jnp.where(jnp.isfinite(edge) & level, first, limit)

    def _mode_within(self, low: Array, high: Array) -> Array:
        return defaults.mode(self, low, high)


@jax.jit
def _images(family: Transformed) -> tuple[Array, Array]:
    family = Wrapper._cast(family)
    start, end = (filled(end, end.dtype, family.pair, family.params) for end in family._base_ends())
    return UserMap.image(family._functions()[0], (start, end))


@jax.jit
def _heavy(family: Transformed) -> tuple[Array, Array]:
    family = Wrapper._cast(family)
    base, ends, flags = lax.stop_gradient(family._base), family._base_ends(), []
    for end, x in zip(ends, last_floats(lax.stop_gradient(ends)), strict=True):
        gap = jnp.where(jnp.isfinite(end), jnp.abs(x - end), jnp.abs(x))
        heavy = base.log_density(x) + jnp.log(gap) > math.log(8 * eps(x))
        flags.append((heavy & base.normalized & base.coordinate().at_infinity(end)).astype(x.dtype))
    return lax.stop_gradient((flags[0], flags[1]))


def batch_of_maps(base: Any, forward: Any, inverse: Any, *params: Any) -> Any:
    """`Transformed`, for functions that also take `params`, which broadcast into the batch."""
    if not isinstance(kind := as_base(base), Single):
        return kind.law._mapped(batch_of_maps, forward, inverse, *params)
    law = object.__new__(Transformed)
    law.params = tuple(inputs.parameter("the map's parameter", x, inputs.NUMBER) for x in params)
    Wrapper.__init__(law, base)
    law._read(forward, inverse)
    return law


@in_layout(lambda _: Cost(tables=True), law=1)
def _fault(family: Transformed) -> Array:
    """A key of `_COMPLAINTS`, or 0."""
    family = lax.stop_gradient(family)._cast()
    cut = anchored(Restriction(family._base, *family._base_ends())).with_rank(
        len(family.batch_shape) + 1
    )
    base = cut.family
    g = family._with_rank(cut.valid.ndim)._through(base.coordinate())
    t = jnp.asarray(np.sort(_PROBES), cut.dtype).reshape(-1, *(1,) * (cut.valid.ndim - 1))
    reach = base.reach(cut.anchor, jnp.sign(t))
    # Short of a bound, each probe is at a share of the way to it.
    size = jnp.abs(t) * (1 if reach is None else jnp.where(jnp.isfinite(reach), reach, 1))
    t = jnp.sign(t) * jnp.fmin(size, cut.length(t) * (jnp.abs(t) / (1 + jnp.abs(t))))
    x = g.inner.displace(cut.anchor, t, jnp.zeros((), cut.dtype))
    used = (x > cut.low) & (x < cut.high) & (jnp.abs(x) < huge(x) ** 0.5) & cut.valid
    y, room = g.there(x), eps(x) ** 0.5
    back = g.back(y)
    undone = jnp.abs(back - x) <= room * (jnp.abs(x) + jnp.abs(x - x.mean(0, keepdims=True)) / 64)
    # Where y has rounded to a limit, x is lost.
    undone |= (jnp.abs(g.there(back) - y) <= 64 * eps(y) * jnp.abs(y)) | jnp.isinf(y)
    undone |= (y == g.images[0]) | (y == g.images[1])
    first, last, y = (g.sign * value for value in (*g.images, y))
    most = lax.cummax(jnp.where(used, y, first))
    rises = (y >= jnp.maximum(most, first) - 64 * eps(y) * jnp.abs(y)) | (y == most)
    rises &= (y <= last + 64 * eps(y) * jnp.abs(y)) | (y == last)
    code = jnp.where(undone | ~used, 0, _NOT_INVERSE)
    code = jnp.where(((rises | ~used) & (first < last)) | ~cut.valid, code, _NOT_MONOTONE)
    # Stored, as a kernel that held the reduction would not be vectorised.
    return stored(stored(code).max(0))
