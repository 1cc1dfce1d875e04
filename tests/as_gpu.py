"""Makes the CPU compute as a GPU does, for `pytest --as-gpu`. It is a model, and not the device.

Every loop takes an accelerator's layout, and a float32 quotient is a product with a reciprocal.
Subnormal numbers are kept, from JAX 0.12 on: before, the CPU's runtime flushes them regardless.
"""

import math
import os

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, primitives
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from jaxtrunc._backend.versions import NEW_CPU_BACKEND


def _stock(name):
    """The CPU's own operation, which `install` leaves alone."""
    primitive = Primitive(f"stock_{name}")
    primitive.def_abstract_eval(lambda x, *_: x)
    mlir.register_lowering(primitive, lambda _, *x: [getattr(stablehlo, name)(*x)])
    return primitive


_exact, _log, _exp = map(_stock, ("divide", "log", "exponential"))


def quotient(x, y):
    x, y = jnp.broadcast_arrays(x, y)
    if x.dtype != jnp.float32:
        return _exact.bind(x, y)
    # The reciprocal of the largest floats would underflow, and that of subnormal ones overflow.
    shrink = jnp.where(jnp.abs(y) < 2.0**126, jnp.ones_like(y), 0.25)
    shrink = jnp.where(jnp.abs(y) < 2.0**-126, 2.0**24, shrink)
    product = shrink * x * lax.optimization_barrier(_exact.bind(jnp.ones_like(y), shrink * y))
    # On the device it is one step. XLA would regroup a bare product with later ones, and overflow.
    return jnp.where(jnp.isnan(product), jnp.nan, product)


def logarithm(x, **_):
    """The CPU's own treats a subnormal number as the least normal one."""
    small = x < jnp.finfo(x.dtype).tiny
    value = _log.bind(jnp.where(small, x * 2.0**60, x))
    return jnp.where(small, value - 60 * math.log(2), value)


def exponential(x, **_):
    """The CPU's own gives no subnormal number."""
    small = x < math.log(jnp.finfo(x.dtype).tiny) + 1
    value = _exp.bind(jnp.where(small, x / 2, x))
    return jnp.where(small, value * value, value)


def install():
    """For the rest of the process. Call it before anything is traced or computed."""
    lax.platform_dependent = lambda *operands, cpu, default: default(*operands)
    models = {primitives.div_p: quotient}
    if NEW_CPU_BACKEND:
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_ftz=false"
        models |= {primitives.log_p: logarithm, primitives.exp_p: exponential}
    for primitive, model in models.items():
        rule = mlir.lower_fun(model, multiple_results=False)
        mlir.register_lowering(primitive, rule, platform="cpu")
