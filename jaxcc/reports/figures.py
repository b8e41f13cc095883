"""The figures of reports. They are drawn without pyplot, so they need no display and leave no state."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcc.reports.probability import grouping_probability
from jaxcc.reports.tables import Grid, label
from jaxcc.results.plots import draw_convergence, plain
from jaxcc.storage.files import atomic_file


def _panels(count: int) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    columns = min(count, 4)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(3.6 * columns, 6), 3 * rows + 0.6), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, panel + 1) for panel in range(count)]


def save_figure(figure: Any, stem: Path) -> list[Path]:
    paths = [stem.with_name(f"{stem.name}.{kind}") for kind in ("png", "pdf")]
    for path in paths:
        with atomic_file(path) as file:
            figure.savefig(file, format=path.suffix[1:], dpi=100)
    return paths


def convergence_figure(section: str, grid: Grid, algorithms: Sequence[str]) -> Any:
    figure, panels = _panels(len(grid))
    colours = {algorithm: f"C{number}" for number, algorithm in enumerate(algorithms)}
    lines: dict[str, Any] = {}
    for ax, (problem, row) in zip(panels, grid.items(), strict=True):
        draw_convergence(ax, {algorithm: cell.history for algorithm, cell in row.items()}, colours)
        ax.set_title(plain(label(*problem)))
        ax.get_legend().remove()
        lines |= {line.get_label(): line for line in ax.get_lines()}
    figure.legend(
        handles=list(lines.values()), loc="outside lower center", ncols=min(len(lines), 6), frameon=False
    )
    figure.suptitle(f"{section}: median and quartiles")
    return figure


def probability_figure(groups: int) -> Any:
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
        by_cycles.semilogx(many_cycles, chances, label=f"{count} variables")
    for ax, name in ((by_variables, "interacting variables"), (by_cycles, "cycles")):
        ax.set(xlabel=name, ylabel="probability of sharing a group once")
        ax.grid(alpha=0.3)
    by_variables.legend()
    by_cycles.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.suptitle(f"Random grouping into {groups} groups")
    return figure
