"""Makes the CPU compute as a GPU does, for `pytest --as-gpu`. It is a model, and not the device.

Every loop takes an accelerator's layout, and a float32 quotient is a product with a reciprocal.
"""

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, primitives
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

_exact = Primitive("exact_quotient")
_exact.def_abstract_eval(lambda x, y: x)
mlir.register_lowering(_exact, lambda _, x, y: [stablehlo.divide(x, y)])


def quotient(x, y):
    x, y = jnp.broadcast_arrays(x, y)
    if x.dtype != jnp.float32:
        return _exact.bind(x, y)
    # The reciprocal of the largest floats would underflow.
    shrink = jnp.where(jnp.abs(y) < 2.0**126, jnp.ones_like(y), 0.25)
    product = shrink * x * lax.optimization_barrier(_exact.bind(jnp.ones_like(y), shrink * y))
    # On the device it is one step. XLA would regroup a bare product with later ones, and overflow.
    return jnp.where(jnp.isnan(product), jnp.nan, product)


def install():
    """For the rest of the process. Call it before anything is traced."""
    lax.platform_dependent = lambda *operands, cpu, default: default(*operands)
    rule = mlir.lower_fun(quotient, multiple_results=False)
    mlir.register_lowering(primitives.div_p, rule, platform="cpu")
