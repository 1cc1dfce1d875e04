"""What every NumPyro distribution around one of our laws needs."""

import copy
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.batch_util import promote_batch_shape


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


@promote_batch_shape.register(Adapter)
def _promote(law: Adapter) -> Adapter:
    """NumPyro's `scan` calls this on a stack of laws, whose `batch_shape` is still one law's."""
    promoted = copy.copy(law)
    promoted._batch_shape = jnp.broadcast_shapes(law.batch_shape, law._law.batch_shape)
    return promoted
