"""Put the runs behind the manual's figures into docs/data, and draw its plots.

    python -m benchmarks.manual.collect FOLDER cec|reproduction ...

FOLDER holds what the commands in benchmarks/README.md wrote. Run tables.py afterwards.
"""

import sys
from pathlib import Path

import jaxcc
from benchmarks.manual.tables import DOCS, write_rows
from jaxcc.reports.figures import convergence_figure
from jaxcc.reports.grid import grids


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


PARTS = {part.__name__: part for part in (cec, reproduction)}

if __name__ == "__main__":
    if len(sys.argv) < 3 or not set(sys.argv[2:]) <= set(PARTS):
        sys.exit(__doc__)
    for part in sys.argv[2:]:
        PARTS[part](Path(sys.argv[1]))
