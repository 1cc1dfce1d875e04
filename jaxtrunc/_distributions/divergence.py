"""`kl_divergence`: it checks input, then delegates."""

from jax import Array

from jaxtrunc._backend.fusion import public
from jaxtrunc._core import inputs
from jaxtrunc._core.interval import UNBOUNDED
from jaxtrunc._distributions.distribution import Distribution
from jaxtrunc._distributions.truncated import as_base
from jaxtrunc._mixtures import divergence
from jaxtrunc._mixtures.mixture import Mixture
from jaxtrunc._queries import queries
from jaxtrunc._queries.single import Single


@public
def kl_divergence(p: Distribution, q: Distribution) -> Array:
    """E[log p(X) - log q(X)] for X from p, in nats. It is differentiable in both laws.

    The result has the joint shape of their batches. It is +inf where q's support does not cover
    p's, or where q's tail is too light, and NaN where the integral's error is too large.

    Args:
        p: A family, a `Truncated` law or a mixture.
        q: Another, which is on the counts if p is.

    Raises:
        TypeError: If one law is on the counts and the other is not, or either is censored.

    Examples:
        >>> p, q = (jt.Truncated(jt.Exponential(rate), low=1e9) for rate in (2.0, 1.0))
        >>> print(f"{jt.kl_divergence(p, q):.4f}")
        0.1931
    """
    kinds = as_base(p, "p"), as_base(q, "q")
    if p.discrete != q.discrete:
        raise TypeError("p and q must both be continuous or both be counts")
    inputs.joint_shape({"p": p.batch_shape, "q": q.batch_shape})
    for kind, other in (kinds, kinds[::-1]):
        kind.validate(like=other)
    if all(isinstance(kind, Single) for kind in kinds):
        return queries.kl_divergence(*((kind.family, kind.bounds) for kind in kinds))
    mixtures = (Mixture((x,), UNBOUNDED) if isinstance(x, Single) else x.mixture for x in kinds)
    return divergence.kl_divergence(*mixtures)
