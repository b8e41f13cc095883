"""Why a run stopped: the values of `Result.status`, and their messages."""

BUDGET_SPENT = 0
TARGET_REACHED = 1
TARGET_MISSED = 2
NO_NUMBER = 3
STOPPED = 4
RUNNING = 5
INTERRUPTED = 6
TIME_UP = 7
INFEASIBLE = 8
FAILING = 9
NO_GAIN = 10
ALL_SEEN = 11
ONLY_REPEATS = 12
INFINITE = 13
UNBOUNDED = 14
CHANGED = 15
TOO_COARSE = 16

_MESSAGES = {
    BUDGET_SPENT: "The budget of evaluations is spent.",
    TARGET_REACHED: "The target is reached.",
    TARGET_MISSED: "The budget of evaluations is spent, and the target is not reached.",
    NO_NUMBER: "The objective returned no finite value: every point gave NaN or an infinity.",
    STOPPED: "The callback stopped the run.",
    RUNNING: "The run has not finished.",
    INTERRUPTED: "An interrupt or an error stopped the run.",
    TIME_UP: "The time limit is reached.",
    INFEASIBLE: "No feasible point was found: x is the point that breaks the constraints least, by maxcv.",
    FAILING: "The objective fails at x more often than not.",
    NO_GAIN: "The run has gone for `patience` evaluations with no gain.",
    ALL_SEEN: "Every point within the bounds has been evaluated.",
    ONLY_REPEATS: "The search proposes only points that have been evaluated.",
    INFINITE: (
        "The objective is infinite at x, in the direction that is sought: "
        "check it there, or narrow the bounds."
    ),
    UNBOUNDED: (
        "The problem seems unbounded: "
        "x has run far off, where it has no bound. Give bounds, or a larger spread."
    ),
    CHANGED: "The callback changed the problem, so x was found for another. fun is the value that x has now.",
    TOO_COARSE: (
        "x has a whole variable so large that the dtype skips whole numbers: use float64, or larger units."
    ),
}


ONLY_SUM = "The residuals' Jacobian was too large to form, so the search used only their sum of squares."


def message_of(status: int, failure_rate: float, used_only_sum: bool) -> str:
    failures = f" {100 * failure_rate:.2g}% of the last evaluations at x failed, and fun leaves them out."
    return (
        _MESSAGES[status]
        + (failures if 0 < failure_rate < 1 else "")
        + (f" {ONLY_SUM}" if used_only_sum else "")
    )
