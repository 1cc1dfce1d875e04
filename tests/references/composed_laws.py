"""Seeded laws that are composed of ours and NumPyro's. Each is a function of one number near 1."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

import jaxtrunc as jt
import jaxtrunc.numpyro as nt

# Each takes a positive number, or a batch of them.
OURS = {
    "Normal": lambda a: jt.Normal(a, a),
    "Laplace": lambda a: jt.Laplace(0.3, a),
    "Logistic": lambda a: jt.Logistic(a, 0.7),
    "Gumbel": lambda a: jt.Gumbel(0.0, a),
    "Gamma": lambda a: jt.Gamma(a, 0.8),
    "Beta": lambda a: jt.Beta(a, 1.6),
    "Weibull": lambda a: jt.Weibull(1.5, a),
    "LogNormal": lambda a: jt.LogNormal(0.0, a / 2),
    "StudentT": lambda a: jt.StudentT(3 + a, 0.5, a),
    "Uniform": lambda a: jt.Uniform(-a, 2.5),
    "GeneralizedPareto": lambda a: jt.GeneralizedPareto(0.0, a, -0.2),
    "half-normal": lambda a: jt.Truncated(jt.Normal(0.5, a), 0.0),
    "LogConcave": lambda a: jt.LogConcave(lambda x, a: -((x / a) ** 4) + x, a),
    "Density": lambda a: jt.Density(lambda x, a: jnp.logaddexp(-x * x, -8 * (x - a) ** 2), a),
}
THEIRS = {
    "SoftLaplace": lambda a: dist.SoftLaplace(0.2, a),
    "Kumaraswamy": lambda a: dist.Kumaraswamy(a, 1.5),
    "AsymmetricLaplace": lambda a: dist.AsymmetricLaplace(0.1, a, 1.3),
    "HalfCauchy": dist.HalfCauchy,
    "VonMises": lambda a: dist.VonMises(0.3, a),
    "Folded": lambda a: dist.FoldedDistribution(dist.Normal(a, 1.0)),
    "Power": lambda a: dist.TransformedDistribution(
        dist.Uniform(0.25, 2.0), transforms.PowerTransform(a)
    ),
    "Sigmoid of a mixture": lambda a: dist.TransformedDistribution(
        dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.3, 0.7])), dist.Normal(jnp.stack([-a, a], -1), 0.5)
        ),
        transforms.SigmoidTransform(),
    ),
}
COUNTS = {
    "Poisson": lambda a: jt.Poisson(4 * a),
    "Binomial": lambda a: jt.Binomial(12, a / 3),
    "NegativeBinomial": lambda a: jt.NegativeBinomial(a / 2, 0.7),
    "Zipf": lambda a: jt.Zipf(a, 30),
    "ZeroInflatedPoisson": lambda a: dist.ZeroInflatedPoisson(a / 4, 5 * a),
    "BetaBinomial": lambda a: dist.BetaBinomial(a, 2.0, 15),
    "DiscreteUniform": lambda a: dist.DiscreteUniform(0, 9).expand(jnp.shape(a)),
    "mixed counts": lambda a: jt.TruncatedMixture([jt.Poisson(a), jt.Geometric(a / 5)]),
}
# Each of these has its own seed, from the first on.
FIRST_RECORD = 42
RECORDS = {
    "delay sum": lambda a: jt.Convolved(jt.LogNormal(0.0, a / 2), jt.ExponentialGrowth(a - 1)),
    "frontier sum": lambda a: jt.Convolved(jt.Exponential(a), jt.Normal(0.5, a / 2)),
    "rounded": lambda a: jt.Rounded(jt.Weibull(5 * a, 1.5), "nearest"),
}
MAPS = {
    "": lambda law: law,
    "mirrored": lambda law: jt.Affine(law, 1.0, -0.7),
    "exp": lambda law: jt.Transformed(jt.Affine(law, scale=0.4), jnp.exp, jnp.log),
    "tanh": lambda law: jt.Transformed(jt.Affine(law, scale=0.5), jnp.tanh, jnp.arctanh),
    "sinh": lambda law: jt.Transformed(law, lambda x: -jnp.sinh(x), lambda y: -jnp.arcsinh(y)),
    "sigmoid": lambda law: jt.Transformed(law, jax.nn.sigmoid, jax.scipy.special.logit),
}


def composed(seed, dtype):
    """A name, and `make(theta, *bounds)` for a law that is cut to up to four points in order."""
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(0.7, 2.2, [(), (2,), (2,)][seed % 3]).astype(dtype)

    def pick(table):
        name = list(table)[rng.integers(len(table))]
        return name, table[name]

    kind = ["ours", "NumPyro's", "mixture", "counts", "union", "ours", "ours"][seed % 7]
    name, base = pick({"NumPyro's": THEIRS, "counts": COUNTS}.get(kind, OURS))
    if seed >= FIRST_RECORD:
        kind, (name, base) = "record", list(RECORDS.items())[seed - FIRST_RECORD]
    (map_name, mapped), (other_name, other) = pick(MAPS), pick(OURS)
    has_low, has_high = [(True, True), (True, False), (False, True)][rng.integers(3)]

    def make(theta, *points):
        law = base(theta * sizes)
        if kind in ("ours", "mixture", "union"):
            law = mapped(law)
        low, high = (
            (points[0] if has_low else None, points[3] if has_high else None)
            if points
            else (None, None)
        )
        if kind == "mixture":
            return jt.TruncatedMixture([law, other(sizes)], [0.6, 0.4], low, high)
        if kind == "union" and points:
            return jt.TruncatedMixture.union(law, [(low, points[1]), (points[2], high)])
        return nt.Truncated(law, low, high).truncated

    parts = {"ours": [map_name], "union": [map_name], "mixture": [map_name, other_name]}
    return " ".join([kind, name, *parts.get(kind, [])]), make
