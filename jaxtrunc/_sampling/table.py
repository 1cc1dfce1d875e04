"""Many draws of one narrow count law: each count's chance of acceptance is looked up in a table.

The proposals and the test are those of `Job.attempt`, so the draws are too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrunc._backend.fusion import stored_if_large, stored_together
from jaxtrunc._core.trees import filled
from jaxtrunc._sampling.randomness import Randomness, Words
from jaxtrunc._sampling.rejection import Job, Outcome
from jaxtrunc._sampling.tangent import CountTangent
from jaxtrunc._special import counts

# The table holds this many offsets on each side of the anchor, for a spread of up to about 100.
_REACH = 2**12
# Fewer draws would not repay it.
LEAST_DRAWS = 16 * _REACH
# No uniform number of 64 bits goes further into an exponential tail, in units of its scale.
_DEEPEST = 46


class Table(NamedTuple):
    """The envelope of a single law, and the pmf over it at each offset."""

    envelope: CountTangent
    chances: Array
    usable: Array  # whether it holds every count that can be proposed

    @staticmethod
    def suits(job: Job) -> bool:
        """Whether a job is of one built-in count law under the tight envelope."""
        one_law = job.cut.valid.size == 1 and job.cut.family._verified
        return one_law and isinstance(job.envelope.main, CountTangent)

    @classmethod
    def of(cls, job: Job) -> "Table":
        """The table for a job that it `suits`."""
        cut, envelope = jax.tree.map(lambda x: x.reshape(1), (job.cut, job.envelope))
        t, main = jnp.arange(-_REACH, _REACH), envelope.main
        log_chances = cut.family.log_ratio(cut.anchor)(t) - main.log_height(t.astype(cut.dtype))
        chances = jnp.where((t >= -cut.left) & (t <= cut.right), jnp.exp(log_chances), 0)
        usable = cut.valid & (main.grain == 1)
        for tail in (main.left, main.right):
            usable &= tail.edge + _DEEPEST * tail.scale < _REACH
        if envelope.own is not None:
            usable &= ~envelope.own.used
        return cls(main, stored_if_large(chances), usable[0])

    def attempt(self, key: Words, number: Array, round_: Array) -> Outcome:
        """One proposal for each of a flat array of draws."""
        randomness = Randomness(key, number, round_, self.chances.dtype)
        w = randomness.uniform()
        # XLA cannot vectorise a kernel that also looks up the table.
        w, t = stored_together((w, self.envelope.block(randomness).astype(np.int32)))
        chance = self.chances.at[t + _REACH].get(mode="clip", wrap_negative_indices=False)
        t = counts.or_nan(w <= chance, t.astype(counts.count_type()))
        return Outcome(t, filled(round_ + 1, jnp.int32, t), None)
