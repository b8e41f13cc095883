"""The figures of reports. They are drawn without pyplot, so they need no display and leave no state."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcc.reports.grid import Grid
from jaxcc.reports.probability import grouping_probability
from jaxcc.reports.statistics import has_known_optimum
from jaxcc.reports.targets import Curves
from jaxcc.reports.words import label
from jaxcc.results.plots import draw_convergence, line_style, plain
from jaxcc.system.files import atomic_file

if TYPE_CHECKING:  # Matplotlib is slow to import.
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 4  # Of panels.


def _panels(count: int) -> tuple["Figure", list["Axes"]]:
    from matplotlib.figure import Figure

    columns = min(count, _MOST_COLUMNS)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(2.8 * columns, 6), 2.3 * rows + 0.7), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, panel + 1) for panel in range(count)]


def save_figure(figure: "Figure", stem: Path) -> list[Path]:
    from matplotlib import rc_context

    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in ("png", "pdf")]
    for path in paths:
        # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
        with atomic_file(path) as file, rc_context({"pdf.fonttype": 42}):
            figure.savefig(file, format=path.suffix[1:], dpi=110)
    return paths


def convergence_figure(grid: Grid, algorithms: Sequence[str], unit: str) -> "Figure":
    figure, panels = _panels(len(grid))
    for ax, (problem, row) in zip(panels, grid.items(), strict=True):
        draw_convergence(ax, {algorithm: cell.history for algorithm, cell in row.items()}, algorithms, unit)
        ax.set_title(plain(label(*problem)), fontsize="medium")
        if all(map(has_known_optimum, row.values())):
            ax.set_ylabel("error")
        if legend := ax.get_legend():  # One serves all the panels.
            legend.remove()
    lines = {line.get_label(): line for ax in panels for line in ax.get_lines()}
    figure.legend(
        handles=list(lines.values()),
        loc="outside lower center",
        ncols=min(len(lines), 5 if len(panels) > 2 else 3),
        frameon=False,
        handlelength=3,
    )
    return figure


def targets_figure(curves: Curves, algorithms: Sequence[str], unit: str) -> "Figure":
    figure, (ax,) = _panels(1)
    figure.set_size_inches(8, 3.4)
    for name, curve in curves.items():
        ax.semilogx(*curve, label=plain(name), **line_style(algorithms.index(name)))
    ax.set(xlabel=unit, ylabel="share of targets reached", ylim=(0, 1.02))
    ax.grid(alpha=0.3)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=3)
    return figure


def probability_figure(groups: int) -> "Figure":
    """The paper's Figures 2 and 3."""
    figure, (by_variables, by_cycles) = _panels(2)
    figure.set_size_inches(9, 3.6)
    variables = range(2, 11)
    for cycles, style in ((50, "o-"), (10_000, "s--")):
        chances = [grouping_probability(count, groups, cycles) for count in variables]
        by_variables.plot(variables, chances, style, label=f"{cycles:,} cycles")
    many_cycles = np.unique(np.geomspace(1, 1e6, 120).astype(int))
    for count in range(2, 8):
        chances = [grouping_probability(count, groups, cycles) for cycles in many_cycles]
        by_cycles.semilogx(many_cycles, chances, label=f"{count} variables", **line_style(count - 2))
    for ax, name in ((by_variables, "interacting variables"), (by_cycles, "cycles")):
        ax.set(xlabel=name, ylabel="probability of sharing a group once")
        ax.grid(alpha=0.3)
    by_variables.legend()
    by_cycles.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.suptitle(f"Random grouping into {groups} groups")
    return figure
