"""Summaries over runs: quantiles, and the plots that results and reports share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def quantiles(values: Any, shares: object) -> Any:
    """Along the run axis, interpolated as `np.median` does. Unlike NumPy's, they allow infinite runs."""
    ordered = np.sort(np.asarray(values, float), axis=0)
    places = np.asarray(shares) * (len(ordered) - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    weight = (places % 1).reshape(places.shape + (1,) * (ordered.ndim - 1))
    with np.errstate(invalid="ignore"):
        return np.where(below == above, below, (1 - weight) * below + weight * above)[()]


def new_axes() -> Any:
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plain(text: str) -> str:
    """Text that Matplotlib will neither read as mathematics nor hide from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def line_style(number: int) -> dict[str, Any]:
    """Lines differ in their dashes and markers too, so that they can be told apart in greyscale."""
    line = {"color": f"C{number}", "linestyle": ("-", "--", "-.", ":")[number % 4]}
    marks = {"marker": "os^vDxP*<>+"[number % 11], "markevery": (0.05 + 0.03 * (number % 6), 0.2)}
    return {**line, **marks, "markersize": 5, "markerfacecolor": "white"}


def draw_convergence(
    ax: Any, histories: Mapping, order: Sequence[str] | None = None, unit: str = "evaluations"
) -> Any:
    """The median of each history's runs, in a band between the quartiles. `order` fixes the lines' styles."""
    drawn = []
    for name, history in histories.items():
        evals = np.atleast_2d(history.evals).max(axis=0)
        quartiles = quantiles(np.atleast_2d(history.best), [0.25, 0.5, 0.75])
        quartiles = np.where(np.isfinite(quartiles), quartiles, np.nan)
        style = line_style(len(ax.get_lines()) if order is None else order.index(name))
        if np.isnan(quartiles[1]).all():
            style["markevery"] = None  # Matplotlib cannot space markers along nothing.
        (line,) = ax.plot(evals, quartiles[1], label=plain(name), **style)
        ax.fill_between(evals, quartiles[0], quartiles[2], color=line.get_color(), alpha=0.2, linewidth=0)
        drawn.append(quartiles[np.isfinite(quartiles)])
    _choose_scale(ax, np.concatenate(drawn))
    ax.set(xlabel=unit, ylabel="best value")
    ax.ticklabel_format(axis="x", scilimits=(0, 4))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def _choose_scale(ax: Any, values: np.ndarray) -> None:
    positive = values[values > 0]
    if positive.size == 0 or values.min() < 0 or positive.max() < 100 * positive.min():
        return
    if values.min() > 0:
        ax.set_yscale("log")
        return
    # A logarithmic axis cannot hold an exact 0: give it a linear stretch at the foot.
    low, high = max(np.floor(np.log10(positive.min())), -300), np.ceil(np.log10(positive.max()))
    ax.set_yscale("symlog", linthresh=10**low, linscale=max(1, (high - low) / 12))
    ax.set_yticks([0, *10 ** np.arange(low, high + 1, np.ceil((high - low) / 6))])
    ax.set_ylim(-0.3 * 10**low, 3 * positive.max())
