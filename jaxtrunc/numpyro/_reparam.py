"""A latent site as the quantile of a standard normal number."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer.reparam import Reparam

import jaxtrunc as jt
from jaxtrunc._backend.fusion import stored
from jaxtrunc._univariate.levels import Level
from jaxtrunc.numpyro._censored import Censored
from jaxtrunc.numpyro._truncated import Truncated, plain


class QuantileReparam(Reparam):
    """For NumPyro's `reparam` handler: x is the law's quantile at Φ(z), for a standard normal z.

    z is the latent site `f"{name}_base"`, and x becomes a deterministic site. The prior of z
    depends on no other site. That non-centres a hierarchical prior, and makes an autoguide right
    when a bound is latent. The quantile is right for any z, however far out.

    The site may have any continuous law that `Truncated` takes as a base, or be `Censored`.

    Raises:
        ValueError: If the site is observed, is a count, or is a union of intervals. The quantile
            of those last two jumps, which no gradient shows.

    Examples:
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> from jaxtrunc.numpyro import QuantileReparam, Truncated
        >>> @numpyro.handlers.reparam(config={"x": QuantileReparam()})
        ... def model():
        ...     return numpyro.sample("x", Truncated(dist.Exponential(1.0), low=5.0))
        >>> print(f"{numpyro.handlers.substitute(model, {'x_base': 40.0})():.2f}")
        809.61
    """

    def __call__(self, name: str, fn: Any, obs: Any) -> tuple[None, Array]:
        if obs is not None:
            raise ValueError(f"QuantileReparam is for latent sites, but {name} is observed")
        base = fn
        while isinstance(base, dist.Independent | dist.ExpandedDistribution):
            base = base.base_dist
        law = base.censored if isinstance(base, Censored) else plain(base)
        if not Truncated(law.base if isinstance(law, jt.Censored) else law).has_rsample:
            raise ValueError(
                f"QuantileReparam needs a quantile without jumps, but {name} is a count or a union"
            )
        z = numpyro.sample(f"{name}_base", dist.Normal().expand(fn.shape()).to_event(fn.event_dim))
        # The smaller tail keeps its digits in logs, at any depth.
        log_tail = jt.Normal().log_cdf(jnp.where(z > 0, -z, z))
        x = stored(law._kind.quantile(Level(log_tail, z > 0, log=True), None))
        # NumPyro's wrappers may have put axes of size 1 in front of every leaf.
        return None, x.reshape(x.shape[max(x.ndim - max(jnp.ndim(z), len(fn.shape())), 0) :])
