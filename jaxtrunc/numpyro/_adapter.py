"""What every NumPyro distribution around one of our laws needs."""

import copy
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.batch_util import promote_batch_shape

from jaxtrunc._core import inputs


class Adapter(dist.Distribution):
    """A subclass keeps the law as its one pytree field."""

    arg_constraints: dict[str, Any] = {}

    @property
    def _law(self) -> Any:
        return getattr(self, self.pytree_data_fields[0])

    def _fitted(self, x: Array, lead: int = 0) -> Array:
        """x without the axes of size 1 that NumPyro's wrappers put in front of every leaf."""
        extra = len(self._law.batch_shape) - len(self.batch_shape)
        padded = extra > 0 and self._law.batch_shape[:extra] == (1,) * extra
        return x.reshape(x.shape[:lead] + x.shape[lead + extra :]) if padded else x

    def _validate_sample(self, value: Any) -> Any:
        # `log_prob` is -inf outside the support anyway.
        return True


class BoundedAdapter(Adapter):
    """One around a law that has bounds and draws."""

    @property
    def low(self) -> Array:
        """The law's lower end or limit."""
        return self._law.low

    @property
    def high(self) -> Array:
        """Its upper one."""
        return self._law.high

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = inputs.as_shape("sample_shape", sample_shape)
        return self._fitted(self._law.sample(key, shape), len(shape))


class ScalarAdapter(BoundedAdapter):
    """One around a truncated or censored law in one dimension."""

    def cdf(self, value: ArrayLike) -> Array:
        return self._law.cdf(value)

    def icdf(self, q: ArrayLike) -> Array:
        return self._law.icdf(q)

    @property
    def mean(self) -> Array:
        return self._law.mean()

    @property
    def variance(self) -> Array:
        return self._law.variance()


@promote_batch_shape.register(Adapter)
def _promote(law: Adapter) -> Adapter:
    """NumPyro's `scan` calls this on a stack of laws, whose `batch_shape` is still one law's."""
    promoted = copy.copy(law)
    promoted._batch_shape = jnp.broadcast_shapes(law.batch_shape, law._law.batch_shape)
    return promoted
