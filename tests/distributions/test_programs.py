"""How members sit inside a user's compiled program."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxtrunc as jt
from jaxtrunc._backend.versions import NEW_CPU_BACKEND
from jaxtrunc._sampling.table import LEAST_DRAWS, Table
from tests.support import KEY, assert_has_pmf, both_precisions

new_backend = pytest.mark.skipif(not NEW_CPU_BACKEND, reason="older XLA splits kernels its own way")
ROWS, COLUMNS = 500, 7


def kernels(function, *arguments):
    """The text of each fused computation of the compiled program."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    return re.findall(r"^%fused_computation.*\{\n((?:.+\n)*?)\}", text, re.MULTILINE)


def positive(loc):
    return jt.Truncated(jt.Normal(loc), 0.0)


@pytest.mark.cpu_layout
@pytest.mark.parametrize(
    "member",
    [
        lambda loc: positive(loc).sample(KEY),
        lambda loc: jax.vmap(lambda x: positive(x).sample(KEY))(loc),
        lambda loc: positive(loc).mean(),
        lambda loc: jt.Censored(jt.Normal(loc), 0.0).latent(jnp.maximum(loc, 0)).sample(KEY),
        lambda loc: jt.truncated_normal(KEY, loc, jnp.inf),
        lambda loc: positive(loc).cdf(1.0),
        lambda loc: jt.Weibull(loc + 2, 1.5).icdf(0.3),
        lambda loc: jt.Censored(jt.Normal(loc), 0.0).log_prob(0.0),
        lambda loc: jt.Truncated(jt.Gamma(loc + 2), 1.0).sample(KEY),
        lambda loc: jt.TruncatedMixture([jt.Normal(loc), jt.Laplace()], low=0.0).log_prob(1.0),
        lambda loc: jax.grad(lambda x: positive(x).log_prob(1.0).sum())(loc),
    ],
)
def test_a_result_is_not_computed_again_for_each_column(member):
    def program(design, loc):
        result = member(loc)
        return (design * result[:, None]).sum(0), jnp.sin(design.T) @ result

    every = kernels(program, jnp.ones((ROWS, COLUMNS)), jnp.ones(ROWS))
    wide = [x for x in every if re.search(rf"\[({ROWS},{COLUMNS}|{COLUMNS},{ROWS})\]", x)]
    assert wide
    for kernel in wide:
        assert kernel.count(f"[{ROWS}]") < 12, kernel


@pytest.mark.cpu_layout
@new_backend
def test_draws_and_their_derivatives_come_from_one_kernel():
    def loss(loc, scale):
        return (jt.Truncated(jt.Normal(loc, scale), 0.0, 4.0).sample(KEY) ** 2).sum()

    parts = kernels(jax.value_and_grad(loss, (0, 1)), jnp.ones(ROWS), jnp.ones(ROWS))
    assert sum(" exponential(" in kernel or " xor(" in kernel for kernel in parts) == 1


@pytest.mark.parametrize(
    ("base", "low", "tabled", "dtype"),
    [
        (lambda: jt.Poisson(20.0), 25, True, "float32"),
        (lambda: jt.Poisson(3e3), 0, True, "float64"),
        (lambda: jt.Poisson(1e6), 0, False, "float32"),
        (lambda: jt.Binomial(50, 0.9), 40, True, "float64"),
        (lambda: jt.NegativeBinomial(3.0, 0.8), 1, True, "float32"),
        (lambda: jt.NegativeBinomial(0.3, 0.8), 1, False, "float32"),
    ],
    indirect=["dtype"],
)
@pytest.mark.cpu_layout
def test_a_table_gives_the_draws_of_a_short_call(base, low, tabled, dtype, monkeypatch, strict):
    seen, make = [], Table.of

    def watched(job):
        table = make(job)
        jax.debug.callback(lambda usable: seen.append(bool(usable)), table.usable)
        return table

    monkeypatch.setattr(Table, "of", watched)
    law, few = jt.Truncated(base(), low), LEAST_DRAWS - 1
    # No other test has this limit, so none shares the code compiled here.
    limit = 198 + tabled
    many, info = jax.device_get(law.sample_with_info(KEY, few + 2, max_proposals=limit))
    short, short_info = jax.device_get(law.sample_with_info(KEY, few))
    assert seen == [tabled] and info.accepted.all()
    # Rounding differs between kernels, and may decide a test or a floor in a rare draw.
    assert ((many[:few] != short) | (info.proposals[:few] != short_info.proposals)).mean() < 2e-4


@both_precisions
def test_tabled_draws_have_the_pmf(dtype):
    def draw(key):
        return jt.Truncated(jt.Poisson(20.0), 15, 40).sample(key, 2**18)

    keys, values = jax.random.split(KEY, 4), np.arange(15, 41)
    draws = jax.vmap(draw)(keys)
    assert_has_pmf(draws.ravel(), values, stats.poisson.pmf(values, 20))
    assert (draws[2] != draw(keys[2])).mean() < 5e-5
