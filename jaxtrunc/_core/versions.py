"""The one place that asks which JAX is running."""

import jax

NEW_CPU_BACKEND = jax.__version_info__ >= (0, 12)
"""From 0.12 on, an optimisation barrier stops fusion on a CPU, and a loop's step costs less."""
