"""A law that comes out of `vmap` or `scan` is the batch of those laws."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from tests.references.cases import Batch
from tests.references.table import CASES

# Axes of one size, so that a misplaced one still broadcasts.
OUTER, INNER = np.array([0.0, 1.0, 2.0]), np.array([0.5, -1.0, 0.25])
COLUMN = OUTER[:, None]


def scanned(make):
    return lambda xs: jax.lax.scan(lambda _, x: (None, make(x)), None, xs)[1]


def by_hand(make):
    return lambda xs: jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(make, xs))


def through_jit(make):
    return lambda xs: jax.jit(lambda law: law)(jax.jit(jax.vmap(make))(xs))


def pickled(make):
    return lambda xs: pickle.loads(pickle.dumps(copy.deepcopy(jax.vmap(make)(xs))))


each_way = pytest.mark.parametrize("stack", [jax.vmap, scanned, by_hand, through_jit, pickled])


def half_normal(loc, scale, low):
    return stats.truncnorm((low - loc) / scale, np.inf, loc, scale)


@each_way
@pytest.mark.parametrize(
    ("make", "want"),
    [
        (lambda x: jt.Truncated(jt.Normal(INNER, 1.0), x), half_normal(INNER, 1, COLUMN)),
        (lambda x: jt.Truncated(jt.Normal(x, 1.0), INNER), half_normal(COLUMN, 1, INNER)),
        (lambda x: jt.Truncated(jt.Normal(INNER, x + 1), 0.0), half_normal(INNER, COLUMN + 1, 0)),
        (lambda x: jt.Normal(INNER, x + 1), stats.norm(INNER, COLUMN + 1)),
        (
            lambda x: jt.Truncated(jt.Truncated(jt.Normal(), x), INNER),
            half_normal(0, 1, np.maximum(COLUMN, INNER)),
        ),
    ],
)
def test_the_new_axis_is_first(make, want, stack, dtype):
    law = stack(make)(OUTER)
    assert law.batch_shape == (3, 3)
    np.testing.assert_allclose(law.log_prob(2.5), want.logpdf(2.5), rtol=1e-12)


@pytest.mark.parametrize("family", CASES)
def test_every_family_lines_up_its_parameters(family, dtype):
    *parameters, _, _ = Batch(family, dtype).inputs()

    def make(i):
        first, *others = (x[i] for x in parameters)
        return jt.Truncated(getattr(jt, family)(jnp.full(2, first), *others), high=jnp.ones((4, 1)))

    law = jax.eval_shape(jax.vmap(make), np.arange(3))
    assert law.batch_shape == (3, 4, 2) and law.base.batch_shape == (3, 1, 2)


def test_two_stacks_and_the_way_back(dtype):
    def make(scale, low):
        return jt.Truncated(jt.Normal(INNER, scale), low)

    law = jax.vmap(jax.vmap(make, (None, 0)), (0, None))(OUTER + 1, OUTER)
    want = half_normal(INNER, (COLUMN + 1)[..., None], COLUMN).logpdf(2.5)
    np.testing.assert_allclose(law.log_prob(2.5), want, rtol=1e-12)
    np.testing.assert_allclose(jax.vmap(lambda one: one.log_prob(2.5))(law), want, rtol=1e-12)
    last = jax.tree.map(lambda x: x[2], law)
    np.testing.assert_allclose(last.log_prob(2.5), want[2], rtol=1e-12)


def test_a_law_mapped_over_some_leaves_and_stacked_again(dtype):
    law = jt.Normal(np.tile(INNER, (3, 1)), 2.0)
    axes = jax.tree.map(lambda x: 0 if x.ndim else None, law)
    again = jax.vmap(jt.Truncated, (axes, 0))(law, OUTER)
    np.testing.assert_allclose(again.log_prob(2.5), half_normal(INNER, 2, COLUMN).logpdf(2.5))


def test_other_maps_over_a_law_are_no_stack(dtype):
    law = jt.Truncated(jt.Normal(INNER, 2.0), low=0.0)
    assert law.base.scale.shape == ()
    assert jax.tree.map(lambda x: jnp.broadcast_to(x, (3,)), law).batch_shape == (3,)
    assert jax.tree.structure(jax.tree.map(jnp.sum, law)) == jax.tree.structure(law)
    slopes = jax.jacrev(lambda law: law.base.mean() * law.base.scale)(law)
    np.testing.assert_array_equal(slopes.base.scale.ravel(), INNER)


def test_each_own_density_of_a_stack_keeps_its_data(dtype):
    def make(centre, tilt):
        def density(x, loc, data):
            return -((x - loc - data.sum()) ** 2) / 2 + tilt * x

        return jt.LogConcave(density, INNER, args=(jnp.full(2, centre / 2),))

    def row(centre):
        return jt.Truncated(jax.vmap(make, (None, 0))(centre, 2 * OUTER), low=-50.0).base

    # The inner stack has been lined up, by a bound, when it is stacked again.
    law = jax.vmap(row)(OUTER)
    np.testing.assert_allclose(law.mode(), INNER + 2 * COLUMN + COLUMN[..., None], atol=1e-6)


def test_mapping_over_leaves_of_two_ranks_is_refused():
    law = jt.Truncated(jt.Normal(COLUMN, np.ones((3, 1))), INNER)
    for mapped in (jax.vmap(jt.Truncated.mean), lambda law: jax.lax.map(jt.Truncated.mean, law)):
        with pytest.raises(ValueError, match="paired the wrong axes"):
            mapped(law)
    with pytest.raises(ValueError, match="paired the wrong axes"):
        jax.vmap(lambda one: one.log_prob(0.0))(jt.Normal(COLUMN, OUTER + 1))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_stack_on_another_axis_is_refused_until_it_is_mapped_again(wrap):
    lows = np.arange(4.0) if wrap is jax.jit else OUTER
    law = wrap(jax.vmap(lambda low: jt.Truncated(jt.Normal(INNER), low), out_axes=-1))(lows)
    with pytest.raises(ValueError, match="out_axes=0"):
        law.log_prob(5.0)
    got = jax.vmap(lambda one: one.log_prob(5.0), in_axes=-1)(law)
    np.testing.assert_allclose(got, half_normal(INNER, 1, lows[:, None]).logpdf(5), rtol=1e-5)
