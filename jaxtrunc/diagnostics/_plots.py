"""Plots of draws, envelopes and safety ratios. Each returns its Matplotlib axes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtrunc._distributions.truncated import Truncated
from jaxtrunc._queries import queries
from jaxtrunc._queries.single import Single
from jaxtrunc.diagnostics._safety import Safety


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plots need Matplotlib: install jaxtrunc's `plot` extra") from error
    return plt.subplots(layout="constrained")[1]


def _require_single(dist: Truncated) -> None:
    if dist.batch_shape:
        raise ValueError(f"a plot shows one law, but dist has batch shape {dist.batch_shape}")


def plot_draws(draws: ArrayLike, dist: Truncated, ax: Any = None) -> Any:
    """A histogram of the draws under the density, over the law's central 99.8%."""
    _require_single(dist)
    ax, values = _axes(ax), np.asarray(draws).ravel()
    first, last = np.asarray(dist.icdf(jnp.array([0.001, 0.999]))).tolist()
    if dist.discrete:
        step = (last - first) // 60 + 1
        edges, x = np.arange(first, last + step + 1, step) - 0.5, np.arange(first, last + 1, step)
    else:
        edges, x = np.linspace(first, last, 61), np.linspace(first, last, 300)
    heights = np.histogram(values, edges)[0] / (values.size * np.diff(edges))
    ax.stairs(heights, edges, fill=True, alpha=0.4, label="draws")
    ax.plot(x, dist.prob(x), "k." if dist.discrete else "k-", label="exact")
    ax.set(xlabel="x", ylabel="probability" if dist.discrete else "density")
    ax.legend()
    return ax


def plot_qq(draws: ArrayLike, dist: Truncated, ax: Any = None) -> Any:
    """The draws' quantiles against the law's, out to the most extreme draws."""
    _require_single(dist)
    ax, values = _axes(ax), np.sort(np.asarray(draws).ravel())
    half = np.geomspace(1, (values.size + 1) / 2, 100).astype(int) - 1
    ranks = np.unique(np.concatenate([half, values.size - 1 - half]))
    exact = np.asarray(dist.icdf((ranks + 0.5) / values.size))
    ax.plot(exact[[0, -1]], exact[[0, -1]], "k-", linewidth=0.8)
    ax.plot(exact, values[ranks], ".")
    ax.set(xlabel="exact quantile", ylabel="quantile of the draws")
    return ax


def plot_envelope(dist: Truncated, method: str = "tangent", ax: Any = None) -> Any:
    """The envelope of `"tangent"` or `"devroye"` over the density, in the family's coordinate."""
    _require_single(dist)
    if method not in ("tangent", "devroye"):
        raise ValueError(f"method must be 'tangent' or 'devroye', got {method!r}")
    if not isinstance(kind := dist._kind, Single):
        raise TypeError("a mixture or a censored law has no envelope; plot that of a family")
    ax = _axes(ax)
    t, log_envelope, log_density = map(
        np.asarray, queries.proposals(kind.family, kind.bounds, jax.random.key(0), method, 4000)
    )
    order = np.argsort(t)
    style = "." if dist.discrete else "-"
    ax.plot(t[order], np.exp(log_envelope[order]), style, label=f"{method} envelope")
    ax.plot(t[order], np.exp(log_density[order]), "k" + style, label="density")
    ax.set(xlabel="offset from the peak", ylabel="height relative to the peak")
    ax.set_ylim(0, 1.3)
    ax.legend(loc="upper center", ncols=2)
    return ax


def plot_safety(
    safety: Safety, x: ArrayLike, y: ArrayLike | None = None, ax: Any = None, **style: Any
) -> Any:
    """Safety ratios against one parameter x, or as a map with rows y and columns x.

    A triangle marks where the search met its cap, and a square the end of the support.
    `style` goes to Matplotlib's `plot` or `imshow`.
    """
    ax = _axes(ax)
    if y is None:
        across, up = np.asarray(x), safety.ratio
        color = ax.plot(across, up, ".-", **style)[0].get_color()
        ax.set(yscale="log", ylabel="safety ratio")
    else:
        image = ax.imshow(
            safety.ratio, **{"origin": "lower", "aspect": "auto", "norm": "log"} | style
        )
        ax.figure.colorbar(image, ax=ax, label="safety ratio")
        for axis, values in ((ax.xaxis, np.ravel(x)), (ax.yaxis, np.ravel(y))):
            axis.set_ticks(range(len(values)), [f"{value:.3g}" for value in values])
        across, up = np.meshgrid(*map(np.arange, safety.ratio.shape[::-1]))
        color = "white"
    for stop, marker in (("cap", "^"), ("support", "s")):
        ended = safety.stop == stop
        ax.scatter(
            across[ended],
            up[ended],
            marker=marker,
            color=color,
            edgecolor="k",
            linewidth=0.5,
            zorder=3,
        )
    return ax
