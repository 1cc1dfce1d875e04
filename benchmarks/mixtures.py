"""A mixture's likelihood with its gradient, beside those of its components added up."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax.scipy import special

import jaxtrunc as jt
from benchmarks import textbook
from benchmarks.harness import Race, Rival
from benchmarks.models import agreeing, regression, rows_for
from benchmarks.textbook import MODELS

MIXTURES = {
    "two normals": ("Normal",) * 2,
    "four normals": ("Normal",) * 4,
    "a gamma and a log-normal": ("Gamma", "LogNormal"),
    "two Poissons": ("Poisson",) * 2,
}


def mixtures(count: int, dtype) -> Iterator[Race]:
    for work, names in MIXTURES.items():

        def parts(predictor, scale, names=names):
            return [
                (name, MODELS[name].parameters(predictor + i / 2, scale * (1 + i / 4)))
                for i, name in enumerate(names)
            ]

        def logits(scale, names=names):
            return jnp.arange(len(names)) * jnp.log(scale)

        def mixed(predictor, scale, low, high, y, parts=parts, logits=logits):
            laws = [getattr(jt, name)(*given) for name, given in parts(predictor, scale)]
            return jt.TruncatedMixture(laws, None, low, high, logits=logits(scale)).log_prob(y)

        def added(predictor, scale, low, high, y, parts=parts):
            laws = [getattr(jt, name)(*given) for name, given in parts(predictor, scale)]
            return sum(jt.Truncated(law, low, high).log_prob(y) for law in laws)

        def by_hand(predictor, scale, low, high, y, parts=parts, logits=logits, names=names):
            laws = [textbook.by_hand(name, *given) for name, given in parts(predictor, scale)]
            weights, step = special.softmax(logits(scale)), getattr(jt, names[0]).discrete
            pairs = list(zip(weights, laws, strict=True))
            density = sum(w * jnp.exp(law.log_prob(y)) for w, law in pairs)
            return jnp.log(density / sum(w * (x.cdf(high) - x.cdf(low - step)) for w, x in pairs))

        rows = rows_for(names[0], dtype)
        ours, formula = agreeing(
            regression("ours", mixed, rows, dtype),
            regression("the textbook formula", by_hand, rows, dtype),
        )
        rivals = [Rival(regression("its components", added, rows, dtype), 1.25), Rival(formula, 2)]
        yield Race(f"mixture of {work}", ours, rivals)
