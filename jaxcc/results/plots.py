"""The convergence plot, and the styles of line that results and reports share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxcc.results.summary import quantiles

if TYPE_CHECKING:  # Matplotlib is slow to import.
    from matplotlib.axes import Axes

_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^vDxP*<>+"
_LOG_RATIO = 100  # Values whose greatest is this many times their least get a logarithmic axis.


class Histories(Protocol):
    """The history of one run, or a row for each of several."""

    @property
    def evals(self) -> ArrayLike: ...

    @property
    def best(self) -> ArrayLike: ...


def new_axes() -> "Axes":
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def plain(text: str) -> str:
    """Text that Matplotlib will neither read as mathematics nor hide from a legend."""
    text = text.replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def line_style(number: int) -> dict[str, Any]:
    """Lines differ in their dashes and markers too, so that they can be told apart in greyscale."""
    return {
        "color": f"C{number}",
        "linestyle": _DASHES[number % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markevery": (0.05 + 0.03 * (number % 6), 0.2),  # Staggered, so that markers do not hide each other.
        "markersize": 5,
        "markerfacecolor": "white",
    }


def draw_convergence(
    ax: "Axes",
    histories: Mapping[str, Histories],
    order: Sequence[str] | None = None,
    unit: str = "evaluations",
) -> "Axes":
    """The median of each history's runs, in a band between the quartiles. `order` fixes the lines' styles."""
    drawn = []
    for name, history in histories.items():
        style = line_style(len(ax.get_lines()) if order is None else order.index(name))
        drawn.append(_draw_band(ax, name, history, style))
    _choose_scale(ax, np.concatenate(drawn))
    ax.set(xlabel=unit, ylabel="best value")
    ax.ticklabel_format(axis="x", scilimits=(0, 4))
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def _draw_band(ax: "Axes", name: str, history: Histories, style: dict[str, Any]) -> np.ndarray:
    """Returns the values that it drew."""
    evals = np.atleast_2d(history.evals).max(axis=0)
    quartiles = quantiles(np.atleast_2d(history.best), [0.25, 0.5, 0.75])
    lower, median, upper = np.where(np.isfinite(quartiles), quartiles, np.nan)
    if np.isnan(median).all():
        style = style | {"markevery": None}  # Matplotlib cannot space markers along nothing.
    (line,) = ax.plot(evals, median, label=plain(name), **style)
    ax.fill_between(evals, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    return quartiles[np.isfinite(quartiles)]


def _choose_scale(ax: "Axes", values: np.ndarray) -> None:
    positive = values[values > 0]
    if positive.size == 0 or values.min() < 0 or positive.max() < _LOG_RATIO * positive.min():
        return
    if values.min() > 0:
        ax.set_yscale("log")
        return
    # A logarithmic axis cannot hold an exact 0: give it a linear stretch at the foot.
    low = max(np.floor(np.log10(positive.min())), -300)
    high = np.ceil(np.log10(positive.max()))
    ax.set_yscale("symlog", linthresh=10**low, linscale=max(1, (high - low) / 12))
    ax.set_yticks([0, *10 ** np.arange(low, high + 1, np.ceil((high - low) / 6))])
    ax.set_ylim(-0.3 * 10**low, 3 * positive.max())
