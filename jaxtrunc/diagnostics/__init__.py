"""Is a sampler right, and how far out does it stay right? The plots need the `plot` extra."""

from jaxtrunc.diagnostics._fit import goodness_of_fit, z_statistic
from jaxtrunc.diagnostics._plots import plot_draws, plot_envelope, plot_qq, plot_safety
from jaxtrunc.diagnostics._safety import Safety, safety_ratio, textbook_inversion

__all__ = [
    "Safety",
    "goodness_of_fit",
    "plot_draws",
    "plot_envelope",
    "plot_qq",
    "plot_safety",
    "safety_ratio",
    "textbook_inversion",
    "z_statistic",
]
