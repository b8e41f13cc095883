"""When is a loss beyond the scatter between seeds?

Both sides run the same problems from the same seeds, and the runs are compared in pairs. If neither side is
worse, each difference is as likely to have had the other sign. So the chance of a loss is the share of all
choices of signs that give a total loss as great: Fisher's one-sided test. It assumes nothing of the scores'
distribution, and runs that give the same bits add no noise.
"""

import numpy as np

FALSE_ALARMS = 0.05  # At most this share of harmless changes fail, over all rows together.
DRAWS = 100_000  # Choices of signs.
ROUNDING = 1e-9  # Differences in score below this are ties.


def chance_of(losses):
    """The p-value of the total of `losses`, which has an entry for each pair of runs."""
    losses = losses[abs(losses) > ROUNDING]
    is_flipped = np.random.default_rng(0).integers(2, size=(DRAWS, len(losses)), dtype=bool)
    # The total is as great as before wherever the flipped entries sum to no loss.
    return np.mean(is_flipped @ losses <= ROUNDING)


def scatter_of(changes):
    """The standard error of the mean of `changes`, with a row for each problem and a column for each seed."""
    return np.sqrt(changes.var(axis=1, ddof=1).mean() / changes.size)
