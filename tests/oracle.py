"""The paper's method in plain NumPy, one member and one variable at a time. Members are rows here."""

import numpy as np


def trial_of(parents, values, member, drawn, lower, upper, differences):
    x, best = parents[member], parents[np.argmin(values)]
    a, b, c, d = (parents[(member + int(offset)) % len(parents)] for offset in drawn.offsets)
    scale = float(drawn.scale[member])
    if not drawn.choices[0, member]:
        mutant = c + scale * (a - b)
    elif differences == 2:
        mutant = x + scale * (best - x) + scale * (a - b + c - d)
    else:
        mutant = x + scale * (best - x) + scale * (a - b)
    trial = x.copy()
    for j in np.flatnonzero(drawn.crossed[: len(x), member]):
        width = upper[j] - lower[j]
        if mutant[j] > upper[j]:
            trial[j] = upper[j] - (mutant[j] - upper[j]) % width
        elif mutant[j] < lower[j]:
            trial[j] = lower[j] + (lower[j] - mutant[j]) % width
        else:
            trial[j] = mutant[j]
    return trial


def generation(parents, values, objective, drawn, lower, upper, differences=2):
    members = range(len(parents))
    trials = np.array(
        [trial_of(parents, values, member, drawn, lower, upper, differences) for member in members]
    )
    trial_values = objective(trials)
    won = trial_values <= values
    return trials, np.where(won[:, None], trials, parents), np.where(won, trial_values, values)


def cycle(population, function, groups, draw, lower, upper):
    """The first cycle with one generation a visit. Returns population, context, value and count."""
    population, context, best, count = population.copy(), population[0].copy(), np.inf, 0

    def score(group, rows):
        nonlocal context, best, count
        points = np.tile(context, (len(rows), 1))
        points[:, group] = rows
        values = np.array([function(point) for point in points])
        count += len(points)
        if values.min() < best:
            context, best = points[values.argmin()], values.min()
        return values

    everything = np.arange(population.shape[1])
    score(everything, population)
    for group in groups:
        parents = population[:, group]
        values = score(group, parents)
        drawn = draw(count // len(population), len(group))
        _, population[:, group], _ = generation(
            parents, values, lambda rows, group=group: score(group, rows), drawn, lower[group], upper[group]
        )
    score(everything, population)
    return population, context, best, count
