"""`kl_divergence`: it checks input, then delegates."""

from jax import Array

from jaxtrunc._backend.fusion import member
from jaxtrunc._core import inputs
from jaxtrunc._core.interval import UNBOUNDED
from jaxtrunc._distributions.family import Family
from jaxtrunc._distributions.mixture import TruncatedMixture, as_mixture
from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._mixtures import divergence
from jaxtrunc._mixtures.checks import validate
from jaxtrunc._queries import queries

Law = Family | Truncated | TruncatedMixture


@member
def kl_divergence(p: Law, q: Law) -> Array:
    """E[log p(X) - log q(X)] for X from p, in nats. It is differentiable in both laws.

    The result has the joint shape of their batches. It is +inf where q's support does not cover
    p's, or where q's tail is too light, and NaN where the integral cannot be trusted.

    Args:
        p: A family, a `Truncated` or a `TruncatedMixture`.
        q: Another, which is on the counts if p is.

    Raises:
        TypeError: If one law is on the counts and the other is not.

    Examples:
        >>> p, q = (jt.Truncated(jt.Exponential(rate), low=1e9) for rate in (2.0, 1.0))
        >>> print(f"{jt.kl_divergence(p, q):.4f}")
        0.1931
    """
    first, second = as_mixture(p, "p"), as_mixture(q, "q")
    if p.discrete != q.discrete:
        raise TypeError("p and q must both be continuous or both be counts")
    inputs.joint_shape({"p": p.batch_shape, "q": q.batch_shape})
    validate(first, like=second)
    validate(second, like=first)
    if isinstance(p, TruncatedMixture) or isinstance(q, TruncatedMixture):
        return divergence.kl_divergence(first, second)
    laws = (*first.laws, *second.laws)
    return queries.kl_divergence(*((family, own or UNBOUNDED) for family, own in laws))
