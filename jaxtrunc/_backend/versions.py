"""The one place that asks which JAX is running."""

import jax

NEW_CPU_BACKEND = jax.__version_info__ >= (0, 12)
"""From 0.12 on, an optimisation barrier stops fusion on a CPU, and a loop's step costs less."""

FUSES_A_DRAW = NEW_CPU_BACKEND
"""Whether a whole draw becomes one kernel. Before, it was dozens, and each result was stored."""

MOST_LANES = 2**10 if NEW_CPU_BACKEND else 2**13
"""The width of a CPU's loop over rejected draws. Dearer steps call for fewer and wider ones."""
