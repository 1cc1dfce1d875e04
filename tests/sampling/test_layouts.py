"""The ways to lay the rejection loop over a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrunc as jt
from jaxtrunc._core.cut import Restriction
from jaxtrunc._sampling import batching, rejection
from jaxtrunc._sampling.lanes import BLOCK
from jaxtrunc._sampling.randomness import key_words
from jaxtrunc._univariate.anchoring import make_cut
from tests.support import KEY, Z_LIMIT


def own(shape):
    return jt.LogConcave(lambda x, a: a * x - jnp.exp(x), shape)


def run(layout, family, plan, *parameters):
    @jax.jit
    def outcome(*parameters):
        law = Restriction(family(*parameters)._cast()).with_rank(2)
        source = law if law.family._verified else make_cut(law)
        return layout(source, [word.reshape(1, 1) for word in key_words(KEY)], plan)

    return jax.device_get(outcome(*parameters))


@pytest.mark.parametrize(
    ("family", "shape", "method", "limit"),
    [
        (jt.Gamma, (3, 2777), "tangent", 2),
        (jt.Poisson, (1, 2 * BLOCK + 77), "tangent", 200),
        (jt.Normal, (3, 2777), "devroye", 35),
        (own, (1, 999), "tangent", 200),
    ],
)
def test_every_layout_gives_the_same_draws(family, shape, method, limit):
    plan, values = batching.Plan(shape, method, limit), jnp.linspace(0.1, 30, shape[1])[None]
    want = run(batching.whole_batch, family, plan, values)
    assert want.proposals.max() > 1
    for layout in (batching.in_lanes, batching.in_bursts):
        got = run(layout, family, plan, values)
        # Rounding differs between fusions, and may decide a test or a floor in a rare draw.
        same = np.isclose(got.t, want.t, rtol=1e-4, atol=1e-5, equal_nan=True)
        assert (~same | (got.proposals != want.proposals)).mean() < 5e-5


def rounds(family, plan, values, monkeypatch):
    """Of an accelerator's loop, and the most proposals that a draw took."""
    seen, loop = [], rejection.reject

    def counted(job, *options):
        def make():
            jax.debug.callback(lambda: seen.append(None))
            return job()

        return loop(make, *options)

    monkeypatch.setattr(batching, "reject", counted)
    most = run(batching.in_bursts, family, plan, values).proposals.max()
    return len(seen) - 1, most  # the first state asks for the job too


@pytest.mark.parametrize(
    ("family", "method", "width"),
    [
        (jt.Gamma, "tangent", 4),
        (jt.Normal, "devroye", 32),
        (lambda n: jt.NegativeBinomial(n / 30, 0.999), "tangent", 4),
    ],
)
def test_an_accelerator_needs_few_rounds(family, method, width, monkeypatch):
    """With 4/5 and 1/5 of the proposals accepted, 2**16 draws fail this with a chance of 1e-6."""
    plan, values = batching.Plan((2**10, 64), method, 200), jnp.geomspace(0.01, 30, 64)[None]
    count, most = rounds(family, plan, values, monkeypatch)
    assert 1 < count == -(-most // width) <= 4


def test_counts_with_two_modes_are_measured_from_one():
    """The compiler folds constants with other rounding than compiled code has."""
    n = np.resize(np.arange(2.0, 50.0), 48 * 500).astype(np.float32)

    @jax.jit
    def draw(key):
        # (n - 1) / n of the mean is a whole number, so rounding picks the peak.
        return jt.NegativeBinomial(n, logits=np.log(np.float32(1.0) + 1 / (n - 1))).sample(key)

    mean = n * n / (n - 1)
    z = (np.asarray(draw(KEY)) - mean) / np.sqrt(mean * (1 + mean / n))
    assert np.abs(z.reshape(-1, 48).mean(0) * 500**0.5).max() < Z_LIMIT + 1


def test_a_small_call_exported_for_a_gpu_has_its_loop(monkeypatch):
    draw = jax.jit(lambda a: jt.Gamma(a).sample(KEY, 3, max_proposals=177))
    widths, loop = [], rejection.reject

    def watched(job, limit, width=1):
        widths.append(width)
        return loop(job, limit, width)

    monkeypatch.setattr(batching, "reject", watched)
    jax.export.export(draw, platforms=["cuda"])(np.float32(2))
    assert 4 in widths
