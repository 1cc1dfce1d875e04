"""Run by `test_devices.py` in a process of its own, since the device count is fixed at start."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxtrunc as jt
from jaxtrunc._sampling import batching

jax.config.update("jax_num_cpu_devices", 8)

KEY, ROWS = jax.random.key(0), PartitionSpec("rows")
VALUES = np.linspace(0.5, 20, 8 * 8300, dtype=np.float32)
COLLECTIVES = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
FAMILIES = {
    "Normal": jt.Normal,
    "Gamma": jt.Gamma,
    "Poisson": jt.Poisson,
    "LogConcave": lambda a: jt.LogConcave(lambda x, a: -((x - a) ** 2), a),
}
each_family = pytest.mark.parametrize("family", FAMILIES)


def draw(family, key, value):
    return jt.Truncated(FAMILIES[family](value), low=value).sample(key)


def mesh_of(kind):
    return jax.make_mesh((8,), ("rows",), (kind,))


@each_family
def test_jit_keeps_the_draws_and_the_sharding(family):
    run = jax.jit(lambda value: draw(family, KEY, value))
    single = run(VALUES)
    for kind in (AxisType.Auto, AxisType.Explicit):
        sharding = NamedSharding(mesh_of(kind), ROWS)
        values = jax.device_put(VALUES, sharding)
        compiled = run.lower(values).compile()
        assert "all-gather" not in compiled.as_text()
        draws = compiled(values)
        assert draws.sharding.is_equivalent_to(sharding, 1)
        np.testing.assert_allclose(draws, single, rtol=1e-5)


@each_family
def test_shard_map_has_no_collective(family):
    mesh, keys = mesh_of(AxisType.Explicit), jax.random.split(KEY, 8)
    arguments = jax.device_put((keys, VALUES), NamedSharding(mesh, ROWS))
    run = jax.shard_map(
        lambda key, value: draw(family, key[0], value), mesh=mesh, in_specs=ROWS, out_specs=ROWS
    )
    compiled = jax.jit(run).lower(*arguments).compile()
    assert not re.search(COLLECTIVES, compiled.as_text())
    last = jax.jit(draw, static_argnums=0)(family, keys[-1], VALUES[-8300:])
    np.testing.assert_allclose(np.asarray(compiled(*arguments))[-8300:], last, rtol=1e-5)


def test_the_accelerator_loop_keeps_the_sharding(monkeypatch):
    def draws(value, limit):
        return jt.Truncated(jt.Gamma(value), low=value).sample(KEY, max_proposals=limit)

    def in_bursts(*arguments, **options):
        traced.append(None)
        return batching.in_bursts(*arguments, **options)

    single, traced = draws(VALUES, 200), []
    monkeypatch.setattr(batching, "whole_batch", in_bursts)
    for kind in (AxisType.Auto, AxisType.Explicit):
        values = jax.device_put(VALUES, NamedSharding(mesh_of(kind), ROWS))
        # No other test has this limit, so none meets the code compiled here.
        compiled = jax.jit(lambda value: draws(value, 199)).lower(values).compile()
        assert traced and not re.search(rf"all-gather|\[{VALUES.size}\]", compiled.as_text())
        np.testing.assert_allclose(compiled(values), single, rtol=1e-5)


def test_an_unsharded_call_keeps_the_queue():
    run = jax.jit(lambda value: draw("Gamma", KEY, value))
    sharded = jax.device_put(VALUES, NamedSharding(mesh_of(AxisType.Auto), ROWS))
    assert "scatter" in run.lower(VALUES).as_text()
    assert "scatter" not in run.lower(sharded).as_text()


def test_densities_and_gradients_on_explicit_axes():
    def total(value):
        dist = jt.Truncated(jt.Gamma(value), low=value)
        return dist.log_prob(dist.sample(KEY, (2,))).sum()

    mesh, slope = mesh_of(AxisType.Explicit), jax.jit(jax.grad(total))
    want, values = slope(VALUES), jax.device_put(VALUES, NamedSharding(mesh, ROWS))
    mapped = jax.jit(jax.shard_map(jax.grad(total), mesh=mesh, in_specs=ROWS, out_specs=ROWS))
    assert jnp.isfinite(mapped(values)).all()
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(slope(values), want, atol=1e-4)
        assert jt.truncated_normal(KEY, 0, 1, (16,), out_sharding=ROWS).sharding.spec == ROWS


def test_out_sharding_spreads_the_memory():
    def run(sharding):
        return jt.truncated_normal(KEY, 1.0, 3.0, (2**12, 2**6), out_sharding=sharding)

    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        compiled = jax.jit(lambda: run(ROWS)).lower().compile()
        draws = compiled()
    usage = compiled.memory_analysis()
    assert usage.output_size_in_bytes == 2**17 and usage.temp_size_in_bytes < 8 * 2**17
    np.testing.assert_allclose(draws, run(None), rtol=1e-5)


def test_an_own_density_made_before_a_mesh_keeps_its_numbers():
    held = [2.0]
    law = jt.LogConcave(lambda x: -jnp.logaddexp(x, held[0]) * jnp.ones(2).sum())
    held[0] = 3.0
    mesh = mesh_of(AxisType.Explicit)
    values = jax.device_put(VALUES, NamedSharding(mesh, ROWS))
    mapped = jax.shard_map(law.log_density, mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    for run in (law.log_density, mapped):
        np.testing.assert_allclose(jax.jit(run)(values), -2 * np.logaddexp(VALUES, 2), rtol=1e-6)


def test_boxes_on_a_mesh():
    def run(loc):
        law = jt.TruncatedMultivariateNormal(loc, (np.eye(3) + 1) / 2, low=0.0)
        return law.log_mass(), law.sample(KEY)

    locs = VALUES[:192].reshape(64, 3) - 1
    want = jax.jit(run)(locs)[0]
    auto, explicit = (NamedSharding(mesh_of(x), ROWS) for x in (AxisType.Auto, AxisType.Explicit))
    mapped = jax.shard_map(run, mesh=explicit.mesh, in_specs=ROWS, out_specs=ROWS)
    for function, sharding in (run, auto), (run, explicit), (mapped, explicit):
        value, x = jax.jit(function)(jax.device_put(locs, sharding))
        np.testing.assert_allclose(value, want, rtol=1e-5)
        assert (np.asarray(x) >= 0).all()


@pytest.mark.parametrize("used_before", [False, True])
def test_a_fixed_box_draws_on_each_device_and_then_on_one(used_before):
    law = jt.TruncatedMultivariateNormal(0.0, (np.eye(3) + 1) / 2, low=1.0)
    mesh, keys = mesh_of(AxisType.Explicit), jax.random.split(KEY, 8)
    if used_before:
        law.log_mass()
    run = jax.shard_map(lambda key: law.sample(key[0], 1), mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    x = np.asarray(jax.jit(run)(jax.device_put(keys, NamedSharding(mesh, ROWS))))
    last = law.sample(keys[-1], 1)
    assert len(last.devices()) == 1
    np.testing.assert_allclose(x[-1:], last, rtol=1e-5)


@pytest.mark.parametrize("member", ["sample", "log_prob", "icdf", "expect", "counts"])
def test_mixtures_and_expectations_on_a_mesh(member):
    def run(value):
        law = jt.TruncatedMixture([jt.Normal(value), jt.Normal(), jt.Exponential()], low=value / 2)
        return {
            "sample": lambda: law.sample(KEY),
            "log_prob": lambda: law.log_prob(value),
            "icdf": lambda: law.icdf(0.9),
            "expect": lambda: jt.Pareto(value, 2.0).expect(jnp.sqrt),
            "counts": lambda: jt.Truncated(jt.Zipf(1 + value), high=99).sample(KEY),
        }[member]()

    values, mesh = VALUES[::830], mesh_of(AxisType.Explicit)
    sharded = jax.device_put(values, NamedSharding(mesh, ROWS))
    np.testing.assert_allclose(jax.jit(run)(sharded), jax.jit(run)(values), rtol=1e-5)
    mapped = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=ROWS, out_specs=ROWS))(sharded)
    np.testing.assert_allclose(np.asarray(mapped)[:10], jax.jit(run)(values[:10]), rtol=1e-5)


def test_a_density_on_a_mesh():
    mesh = jax.make_mesh((8,), ("rows",))
    loc = jax.device_put(np.linspace(1, 2, 8, dtype=np.float32), NamedSharding(mesh, ROWS))

    @jax.jit
    def run(loc):
        law = jt.Truncated(jt.Density(lambda x, m: -((x - m) ** 2) / 2, loc))
        return law.median(), law.mean(), law.mode(), law.cdf(loc) + loc - 0.5, law.sample(KEY)

    *centres, x = jax.device_get(run(loc))
    np.testing.assert_allclose(centres, [np.linspace(1, 2, 8)] * 4, rtol=1e-3)
    assert (np.abs(x - centres[0]) < 5).all()
