"""`kl_divergence`: it checks input, then delegates."""

from jax import Array

from jaxtrunc._core import inputs
from jaxtrunc._core.fusion import member
from jaxtrunc._core.interval import UNBOUNDED
from jaxtrunc._family import expectations, members
from jaxtrunc._family.base import Family
from jaxtrunc._laws.truncated import Truncated, unwrapped


@member
def kl_divergence(p: Family | Truncated, q: Family | Truncated) -> Array:
    """E[log p(X) - log q(X)] for X from p, in nats. It is differentiable in both laws.

    They may be of two families, and their batches broadcast. The result is +inf where q's support
    does not cover p's, or where q's tail is too light. As with `expect`, it is NaN where the
    integral cannot be trusted.

    Raises:
        TypeError: If one law is on the counts and the other is not.

    Examples:
        >>> p, q = (jt.Truncated(jt.Exponential(rate), low=1e9) for rate in (2.0, 1.0))
        >>> print(f"{jt.kl_divergence(p, q):.4f}")
        0.1931
    """
    laws = []
    for name, law in (("p", p), ("q", q)):
        family, interval = unwrapped(law, name)
        members.vet(family, interval or UNBOUNDED)
        laws.append((family, interval or UNBOUNDED))
    if p.discrete != q.discrete:
        raise TypeError("p and q must both be continuous or both be counts")
    inputs.joint_shape({"p": p.batch_shape, "q": q.batch_shape})
    return expectations.kl_divergence(*laws)
