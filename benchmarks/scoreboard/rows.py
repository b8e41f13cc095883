"""The rows of the scoreboard: a sample of each family that the README makes a claim on.

The slowest come first, so that the cores finish together. A row can fail only if at least eight of its runs
get worse, so a row of few problems needs that many seeds.
"""

from collections.abc import Sequence
from typing import NamedTuple


class Measure(NamedTuple):
    name: str
    better: int  # The sign of a change for the better.


SHARE = Measure("share of targets", better=1)
LOG_ERROR = Measure("log10 error", better=-1)
LOG_GAP = Measure("log10 gap", better=-1)
LOG_EVALS = Measure("log10 evaluations", better=-1)
LOG_LOSS = Measure("log10 loss", better=-1)


class Row(NamedTuple):
    run: str  # The name of a function in its module.
    settings: dict[str, str | float]  # Its keywords.
    problems: Sequence[int | str]
    seeds: int  # Each problem is run from seeds 0, 1, 2 and so on. There are at least two.
    measure: Measure
    module: str = "benchmarks.scoreboard.runs"
    sources: Sequence[str] = ()  # Files that decide the scores of this row alone.


ROWS = {
    "bbob-largescale": Row(
        run="coco",
        settings={"suite": "bbob-largescale", "dim": 80, "evals_a_variable": 1000},
        problems=range(1, 25),
        seeds=4,
        measure=SHARE,
    ),
    "cec2013": Row(
        run="cec2013",
        settings={"evals": 600_000},  # The second of the suite's three budgets.
        problems=(2, 4, 8, 13, 15),  # One of each kind, from separable to not at all.
        seeds=3,
        measure=LOG_ERROR,
    ),
    "constraints": Row(
        run="published",
        settings={"share_of_budget": 0.25},
        problems=("dispatch13", "wind16"),
        seeds=8,
        measure=LOG_GAP,
    ),
    "training": Row(
        run="training",
        settings={"spread": 0.3},
        problems=("Pendulum", "digits-16"),
        seeds=10,
        measure=LOG_LOSS,
    ),
    "many-minima": Row(
        run="published",
        settings={"share_of_budget": 0.5},
        problems=("cluster13", "cluster38"),
        seeds=8,
        measure=LOG_GAP,
    ),
    "wide-rounds": Row(
        run="wide_rounds",
        settings={"rounds": 150, "width": 256},
        # Those of 100 or 200 variables, apart from the two that are examples.
        problems=(
            "minimax_filter",
            "robust_fit",
            "quantised",
            "accuracy",
            "jitter",
            "deblurring",
            "resonances",
        ),
        seeds=5,
        measure=LOG_ERROR,
    ),
    "paper": Row(
        run="paper",
        settings={"dim": 100},
        problems=(2, 3, 4, 5),
        seeds=10,
        measure=LOG_ERROR,
    ),
    "fits": Row(
        run="fits",
        settings={},
        problems=(
            "sparse.sensors",
            "cartis-roberts.argtrig",  # Dense.
            "cartis-roberts.arwhdne",  # One variable is in half the residuals.
            "cartis-roberts.broydn_3d",
            "cartis-roberts.freurone",  # Large residuals.
            "cartis-roberts.hydcar20",  # Badly scaled.
            "cartis-roberts.penalty_2",  # One residual reads every variable.
            "cartis-roberts.semicn2u",
            "more-wild.cube_8",
            "more-wild.osborne_two_good_start",
        ),
        seeds=3,
        measure=LOG_EVALS,
        module="benchmarks.fits.scored",
        sources=[f"benchmarks/fits/{name}.py" for name in ("scored", "counts", "problems", "sparse")],
    ),
    "bbob": Row(
        run="coco",
        settings={"suite": "bbob", "dim": 10, "evals_a_variable": 1000},
        problems=range(1, 25),
        seeds=4,
        measure=SHARE,
    ),
    "bbob-constrained": Row(
        run="coco_described",
        settings={"suite": "constrained", "dim": 10, "points_a_variable": 500},
        problems=range(3, 55, 6),  # Each of the nine objectives, under nine constraints.
        seeds=5,
        measure=SHARE,
    ),
    "bbob-noisy": Row(
        run="coco_described",
        settings={"suite": "noisy", "dim": 10, "points_a_variable": 500},
        problems=range(1, 31),
        seeds=3,
        measure=SHARE,
    ),
}
