"""DECC-ML as plain loops in Numba, on CEC 2008, counting trials. It is the fair baseline for speed.

Like jaxcc, it evaluates only the terms that a group moves, and never subtracts from a total. A term has two
parts, since Griewank's and Ackley's functions each have two totals.
"""

import numba
import numpy as np

import jaxcc

MEMBERS, SIZES = 50, (5, 10, 25, 50, 100)


def data_of(function, dim):
    """A row for each variable: its shift and its frequency, or for f7 its dips."""
    if function == 7:
        return np.array(jaxcc.suites.suite2008.fractal_terms(dim, 1).data[0]).reshape(dim, -1)
    return np.column_stack([jaxcc.suites.cec2008(function, dim).x_opt, 1 / np.sqrt(1 + np.arange(dim))])


@numba.njit(inline="always")
def dips(previous, x, row):
    previous -= np.trunc(previous)
    position, count, total = x + 4 * (previous * (1 - previous)) ** 2, len(row) // 3, 0.0
    for dip in range(count):
        distance = position - row[dip]
        square = min(((distance - np.rint(distance)) * row[count + dip]) ** 2, 1.0)
        total += row[2 * count + dip] * (((193 - 96 * square) * square - 98) * square + 1)
    return total


@numba.njit
def make_trials(rng, parents, best, size, bound, trials):
    a, b, c, d = rng.permutation(MEMBERS)[:4]
    for member in range(MEMBERS):
        x, first, second = parents[member], parents[(member + a) % MEMBERS], parents[(member + b) % MEMBERS]
        third, fourth = parents[(member + c) % MEMBERS], parents[(member + d) % MEMBERS]
        scale = abs(rng.normal(0.5, 0.3) if rng.random() < 0.5 else np.tan(np.pi * rng.random()))
        towards_best, rate, crossed = rng.random() < 0.5, rng.normal(0.5, 0.1), 0
        for attempt in range(size + 1):
            place = attempt if attempt < size else int(rng.random() * size)
            if attempt < size and rng.random() >= rate:
                trials[member, place] = x[place]
            elif attempt < size or crossed == 0:
                spread, crossed = first[place] - second[place], crossed + 1
                if towards_best:
                    value = x[place] + scale * (
                        parents[best, place] - x[place] + spread + third[place] - fourth[place]
                    )
                else:
                    value = third[place] + scale * spread
                if abs(value) > bound:
                    value = np.sign(value) * (bound - (abs(value) - bound) % (2 * bound))
                trials[member, place] = value


def decc_ml_on(function):
    """The function's number is a constant to Numba, so no loop tests it."""
    reads_previous = function in (3, 7)
    nothing = (0.0, 1.0 if function == 5 else 0.0)

    @numba.njit(inline="always")
    def term(data, variable, previous, x):
        z = x - data[variable, 0]
        if function == 2:
            return abs(z), 0.0
        if function == 3:
            before = previous - data[variable - 1, 0]
            return (100 * (before * (before + 2) - z) ** 2 + before * before) * (variable > 0), 0.0
        if function == 4:
            return z * z + 20 * np.sin(np.pi * z) ** 2, 0.0
        if function == 5:
            return z * z, np.cos(z * data[variable, 1])
        if function == 6:
            return z * z, 2 * np.sin(np.pi * z) ** 2
        return dips(previous, x, data[variable]) if function == 7 else z * z, 0.0

    @numba.njit(inline="always")
    def joined(a, b):
        return max(a[0], b[0]) if function == 2 else a[0] + b[0], a[1] * b[1] if function == 5 else a[1] + b[
            1
        ]

    @numba.njit(inline="always")
    def finished(totals, dim):
        if function == 6:
            return -20 * np.expm1(-0.2 * np.sqrt(totals[0] / dim)) - np.e * np.expm1(-totals[1] / dim)
        return totals[0] / 4000 + (1 - totals[1]) if function == 5 else totals[0]

    @numba.njit
    def score(points, moved, places, context, data, rest, values):
        """`moved` lists the terms. `places` says where each variable is in the group, or -1."""
        for member in range(MEMBERS):
            totals = nothing
            for number, variable in enumerate(moved):
                if reads_previous:
                    own, other = places[variable], places[variable - 1]
                    x = points[member, own] if own >= 0 else context[variable]
                    previous = points[member, other] if other >= 0 else context[variable - 1]
                else:
                    x = previous = points[member, number]
                totals = joined(totals, term(data, variable, previous, x))
            values[member] = finished(joined(rest, totals), len(context))

    @numba.njit
    def decc_ml(rng, data, bound, budget, choices):
        """The best value, its point, and the mean size of a group."""
        dim, everything = len(data), np.arange(len(data))
        population = rng.uniform(-bound, bound, (MEMBERS, dim))
        parents, trials = np.empty((MEMBERS, max(SIZES))), np.empty((MEMBERS, max(SIZES)))
        values, trial_values, terms = np.empty(MEMBERS), np.empty(MEMBERS), np.empty((dim, 2))
        places, listed, after = np.full(dim, -1), np.empty(2 * max(SIZES), np.int64), np.empty((dim + 1, 2))
        context, best, before, spent, size, sizes = population[0].copy(), np.inf, -np.inf, 0, 0, 0
        while spent < budget:
            score(population, everything, everything, context, data, nothing, values)
            if values.min() < best:
                context, best = population[values.argmin()].copy(), values.min()
            if not best < before:
                size = choices[int(rng.random() * len(choices))]
            before, order, done = best, rng.permutation(dim), nothing
            for variable in range(dim):
                terms[variable] = term(data, variable, context[variable - 1], context[variable])
            after[dim] = nothing  # The terms of the groups still to come.
            for place in range(dim - 1, -1, -1):
                after[place] = joined(after[place + 1], terms[order[place]])
            for start in range(0, dim, size):
                moved = group = order[start : start + size]
                rest = joined(done, after[start + len(group)])
                if reads_previous:
                    count = len(group)
                    places[group], listed[:count] = everything[:count], group
                    for variable in group:
                        if places[(variable + 1) % dim] < 0:
                            listed[count], count = (variable + 1) % dim, count + 1
                    moved = listed[:count]
                    terms[moved, 0] = 0
                    rest = terms[:, 0].sum(), 0.0
                for member in range(MEMBERS):
                    for place in range(len(group)):
                        parents[member, place] = population[member, group[place]]
                score(parents, moved, places, context, data, rest, values)
                make_trials(rng, parents, values.argmin(), len(group), bound, trials)
                score(trials, moved, places, context, data, rest, trial_values)
                for member in range(MEMBERS):
                    if trial_values[member] <= values[member]:
                        for place in range(len(group)):
                            population[member, group[place]] = trials[member, place]
                    if min(trial_values[member], values[member]) < best:
                        best = min(trial_values[member], values[member])
                        for place in range(len(group)):
                            context[group[place]] = population[member, group[place]]
                for variable in moved:
                    terms[variable] = term(data, variable, context[variable - 1], context[variable])
                    done, places[variable] = joined(done, terms[variable]), -1
                spent, sizes = spent + MEMBERS, sizes + MEMBERS * size
        return best, context, sizes / spent

    return decc_ml
