"""One law of every class. `python -m tests.references.pickled` pickles them, at a release."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxtrunc as jt
import jaxtrunc.numpyro as nt
from tests.references.table import CASES

INNER = np.array([0.0, 1.0, 2.0], np.float32)


def bell(x, centre):
    return -0.5 * (x - centre) ** 2


def halving(k):
    return -k * np.log(2).item()


def doubled(x):
    return 2.0 * x


def halved(y):
    return 0.5 * y


def laws():
    normal, pair = jt.Normal(), np.eye(2, dtype=np.float32)
    total = jt.Convolved(jt.Exponential(), jt.Truncated(jt.Exponential(), 0.5))
    families = {name: getattr(jt, name)(*cases[0][:-2]) for name, cases in CASES.items()}
    return families | {
        "Truncated": jt.Truncated(jt.Truncated(jt.Gamma(2.0), above=1.0), high=5.0),
        "endless count": jt.Truncated(jt.Zipf(2.0), 2, np.inf),
        "stacked": jax.vmap(lambda low: jt.Truncated(jt.Normal(INNER), low))(-INNER[:2]),
        "LogConcave": jt.LogConcave(bell, 1.0),
        "stacked LogConcave": jax.vmap(lambda shift: jt.LogConcave(bell, INNER + shift))(INNER[:2]),
        "rebuilt LogConcave": jax.jit(lambda law: law)(jt.LogConcave(bell, INNER)),
        "Density": jt.Density(bell, np.array([1, 2]), breakpoints=[1.0]),
        "Density of counts": jt.Density(halving, support=(0, None), discrete=True),
        "Affine": jt.Affine(jt.Truncated(normal, 0.0), 1.0, -2.0),
        "Transformed": jt.Transformed(normal, doubled, halved),
        "Transformed LogConcave": jt.Transformed(jt.LogConcave(bell, 0.0), doubled, halved),
        "Censored": jt.Censored(jt.Poisson(3.0), high=2),
        "TruncatedMixture": jt.TruncatedMixture([normal, jt.Normal(2.0)], [0.25, 0.75], low=0.0),
        "censored mixture": jt.Censored(jt.TruncatedMixture([normal, normal]), low=0.0),
        "union": jt.TruncatedMixture.union(normal, [(None, -1.0), (1.0, None)]),
        "batched mixture": jt.TruncatedMixture(jt.Normal(INNER[:2]), logits=[0.0, 0.0]),
        "padded union": jt.TruncatedMixture.union(normal, np.array([[0, np.inf], [np.inf] * 2])),
        "cut mixture": jt.Truncated(jt.TruncatedMixture([normal, normal]), low=0.0),
        "from_mean": jt.NegativeBinomial.from_mean(2.0, 2.0),
        "Convolved": total,
        "latent": total.latent(1.0),
        "mixture of sums": jt.Convolved(jt.TruncatedMixture([jt.Uniform()] * 2), jt.Uniform()),
        "Rounded": jt.Rounded(jt.Truncated(normal, 0.0), "ceil"),
        "numpyro.Convolved": nt.Convolved(dist.Uniform(), dist.Uniform()),
        "numpyro.Rounded": nt.Rounded(dist.Exponential(1.0)),
        "numpyro.ExponentialGrowth": nt.ExponentialGrowth(1.0),
        "TruncatedMultivariateNormal": jt.TruncatedMultivariateNormal(0.0, pair, low=0.0),
        "TruncatedMultivariateStudentT": jt.TruncatedMultivariateStudentT(3.0, 0.0, pair, low=0.0),
        "numpyro.Truncated": nt.Truncated(dist.Exponential(2.0), low=1.0),
        "numpyro.Truncated Density": nt.Truncated(dist.SoftLaplace(jnp.zeros(2), 1.0), low=0.0),
        "numpyro.Truncated map": nt.Truncated(
            dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform()), low=1.0
        ),
        "numpyro.Truncated category": nt.Truncated(dist.Categorical(jnp.ones((2, 4)) / 4), low=2),
        "numpyro.Censored": nt.Censored(dist.Normal(), low=0.0),
        "numpyro.IntervalCensored": nt.IntervalCensored(dist.Exponential(1.0)),
        "numpyro.TruncatedMixture": nt.TruncatedMixture([dist.Normal(), dist.Normal()], low=0.0),
        "numpyro.TruncatedMultivariateNormal": nt.TruncatedMultivariateNormal(0.0, pair, low=0.0),
        "numpyro.TruncatedMultivariateStudentT": nt.TruncatedMultivariateStudentT(
            3.0, 0.0, pair, low=0.0
        ),
    }


if __name__ == "__main__":
    from tests.references import pickled  # so that the functions are named by their module

    path = Path(__file__).with_name(f"laws-{jt.__version__}.pickle")
    path.write_bytes(pickle.dumps({name: pickle.dumps(x) for name, x in pickled.laws().items()}))
