"""Score the working tree beside a commit, and fail on a loss beyond the scatter between seeds.

A score is a row's mean over its problems and seeds, and the scatter is the standard error of its change. The
chance is that of so great a loss, or gain, from luck alone (see rule.py). A row fails if that of its loss is
under 5% divided by the number of all rows. So a harmless change fails at most about one time in twenty.

Each run's score is saved in jaxcc-scoreboard, under XDG_CACHE_HOME or ~/.cache, and is not computed again.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.scoreboard.rows import ROWS
from benchmarks.scoreboard.rule import FALSE_ALARMS, chance_of, scatter_of
from benchmarks.scoreboard.sides import all_cores, check_out, run_rows

LEVEL = FALSE_ALARMS / len(ROWS)  # Of all rows, so that --only changes no verdict.
WORST_SHOWN = 5  # Problems that are listed for a row that lost.


def arguments():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.scoreboard",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("commit", nargs="?", default="HEAD", metavar="COMMIT", help="the default is HEAD")
    parser.add_argument("--candidate", metavar="COMMIT", help="score this in place of the working tree")
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS, metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--serial", action="store_true", help="use one process, and not one for each core")
    return parser.parse_args()


def print_cells(*cells):
    print("|", " | ".join(cells), "|")


def worst_problems(row, before, after):
    """The mean scores of the problems that lost most."""
    before, after = before.mean(axis=1), after.mean(axis=1)
    losses = row.measure.better * (before - after)
    worst = [at for at in np.argsort(-losses)[:WORST_SHOWN] if losses[at] > 0]
    return ", ".join(f"{row.problems[at]} ({before[at]:.2f} to {after[at]:.2f})" for at in worst)


def compare(name, base, candidate):
    """Print a row's line, and return why it fails, if it does."""
    row = ROWS[name]
    unable = [side for side in (candidate, base) if side.scores.missing(row)]
    if unable:
        means = [
            "" if side in unable else f"{side.scores.table(row).mean():.3f}" for side in (base, candidate)
        ]
        print_cells(name, row.measure.name, *means, "", "", "", f"{unable[0].name} cannot run it")
        return f"{name} did not run." if candidate in unable else None

    before, after = base.scores.table(row), candidate.scores.table(row)
    changes = after - before
    gains = row.measure.better * changes.ravel()
    direction, amounts = ("LOSS", -gains) if gains.sum() < 0 else ("gain", gains)
    chance = chance_of(amounts)
    if chance < LEVEL:
        verdict = direction
    elif changes.any():
        verdict = "within the scatter"
    else:
        verdict = "the same"
    figures = f"{before.mean():.3f} {after.mean():.3f} {changes.mean():+.3f} {scatter_of(changes):.3f}"
    print_cells(name, row.measure.name, *figures.split(), f"{chance:.4f}", verdict)
    return f"{name} lost, most on {worst_problems(row, before, after)}." if verdict == "LOSS" else None


def cpu_minutes(side, names):
    finished = [ROWS[name] for name in names if not side.scores.missing(ROWS[name])]
    return sum(side.scores.table(row, "seconds").sum() for row in finished) / 60


def main():
    options = arguments()
    names = [name for name in ROWS if name in options.only]
    with tempfile.TemporaryDirectory() as folder:
        base = check_out(options.commit, Path(folder, "base"))
        candidate = check_out(options.candidate, Path(folder, "candidate"))
        run_rows([base, candidate], names, all_cores()[:1] if options.serial else all_cores())

    header = "Row", "Score", base.name, candidate.name, "Change", "Scatter", "Chance", "Verdict"
    print_cells(*header)
    print_cells(*["---"] * len(header))
    failures = [failure for name in names if (failure := compare(name, base, candidate))]
    print(f"\nA change is beyond the scatter if its chance is under {LEVEL:.2g}.")
    for side in base, candidate:
        print(f"The runs of {side.name} took {cpu_minutes(side, names):.1f} CPU minutes.", flush=True)
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main()
