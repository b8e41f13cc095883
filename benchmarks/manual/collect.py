"""Put the runs behind the manual's figures into docs/data, and draw its plots.

    python -m benchmarks.manual.collect FOLDER cec|rounds|reproduction ...

FOLDER holds what the commands in docs/choosing.md and docs/reproduction.md wrote. Run tables.py afterwards.
"""

import shutil
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxcc
from benchmarks.manual.tables import DOCS, write_rows
from benchmarks.tasks.networks import NETWORKS
from benchmarks.tasks.objectives import TASKS
from benchmarks.tasks.rounds import PEERS, PICTURED, SHAPES, errors_in
from jaxcc.reports.figures import convergence_figure
from jaxcc.reports.grid import grids
from jaxcc.results.plots import draw_convergence
from jaxcc.results.result import History

FLOOR = 1e-10  # Of the plots.


def keep_runs(name, *folders):
    """A later folder's cell takes the place of an earlier one's."""
    studies = map(jaxcc.load_study, folders)
    cells = {(cell.problem, cell.dim, cell.algorithm): cell for study in studies for cell in study.cells}
    rows = [
        (*key, cell.max_evals, *run)
        for key, cell in cells.items()
        for run in zip(cell.runs, cell.nfev, cell.fun, strict=True)
    ]
    write_rows(DOCS / "data" / f"{name}.csv", "problem dim algorithm max_evals run nfev value", rows)


def cec(folder):
    keep_runs("cec", *(folder / name for name in ("cec2008", "fractal", "cec2010", "cec2013")))
    (grid,) = grids(jaxcc.load_study(folder / "cec2013")).values()
    convergence_figure(grid, ["auto"], "evaluations").savefig(DOCS / "figures" / "cec2013.png", dpi=80)


def reproduction(folder):
    keep_runs("reproduction", folder / "reproduction", folder / "more")
    keep_runs("reproduction-every-call", folder / "every-call")


def draw_rounds(ax, folder, task):
    (rounds, width), errors = SHAPES[0], errors_in(folder / "rounds", task, 0)
    names = {"auto": "jaxcc"} | {peer: f"evosax {peer.replace('_', '-')}" for peer in PEERS}
    histories = {
        name: History(np.arange(1, rounds + 1), errors[rounds, method].clip(FLOOR))
        for method, name in names.items()
    }
    draw_convergence(ax, histories, unit=f"rounds of {width} points")
    ax.get_lines()[0].set_linewidth(2.5)
    ax.set(ylabel="error", title=task, yscale="log")
    return ax


def rounds(folder):
    shutil.copy(folder / "rounds" / "rounds.csv", DOCS / "data")
    figure, ax = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
    draw_rounds(ax, folder, PICTURED[0]).set(
        title="A network of 3552 weights learns handwritten digits, with no gradients", ylabel="training loss"
    )
    ax.legend(loc="lower left")
    figure.savefig(DOCS / "figures" / "digits.png", dpi=100)
    figure, panels = plt.subplots(5, 4, figsize=(11.5, 11), layout="constrained")
    for ax, task in zip(panels.flat, (*TASKS, *NETWORKS), strict=False):
        draw_rounds(ax, folder, task).get_legend().remove()
    for ax in panels.flat[len(TASKS) + len(NETWORKS) :]:
        ax.axis("off")
    ax.legend(*panels[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(DOCS / "figures" / "rounds.png", dpi=80)


PARTS = {part.__name__: part for part in (cec, rounds, reproduction)}

if __name__ == "__main__":
    if len(sys.argv) < 3 or not set(sys.argv[2:]) <= set(PARTS):
        sys.exit(__doc__)
    for part in sys.argv[2:]:
        PARTS[part](Path(sys.argv[1]))
