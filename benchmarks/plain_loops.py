"""DECC-ML as plain loops in Numba, with the same partial evaluation as jaxcc. It is the fair baseline for
speed.

It counts trials, on CEC 2008's f1 and f4.
"""

import numba
import numpy as np

MEMBERS, SIZES = 50, (5, 10, 25, 50, 100)


@numba.njit(inline="always")
def term(z, is_rastrigin):
    return z * z + 20 * np.sin(np.pi * z) ** 2 if is_rastrigin else z * z


@numba.njit
def score(points, group, shift, rest, is_rastrigin, values):
    for member in range(MEMBERS):
        total = 0.0
        for place in range(len(group)):
            total += term(points[member, place] - shift[group[place]], is_rastrigin)
        values[member] = rest + total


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


@numba.njit
def decc_ml(rng, shift, bound, is_rastrigin, budget):
    dim, everything = len(shift), np.arange(len(shift))
    population = rng.uniform(-bound, bound, (MEMBERS, dim))
    parents, trials = np.empty((MEMBERS, max(SIZES))), np.empty((MEMBERS, max(SIZES)))
    values, trial_values, terms = np.empty(MEMBERS), np.empty(MEMBERS), np.empty(dim)
    context, best, before, spent, size = population[0].copy(), np.inf, -np.inf, 0, 0
    while spent < budget:
        score(population, everything, shift, 0.0, is_rastrigin, values)
        if values.min() < best:
            context, best = population[values.argmin()].copy(), values.min()
        if not best < before:
            size = SIZES[int(rng.random() * len(SIZES))]
        before, order = best, rng.permutation(dim)
        for variable in range(dim):
            terms[variable] = term(context[variable] - shift[variable], is_rastrigin)
        after = np.zeros(dim + 1)  # The terms of the groups still to come, so that nothing is subtracted.
        for place in range(dim - 1, -1, -1):
            after[place] = after[place + 1] + terms[order[place]]
        done = 0.0
        for start in range(0, dim, size):
            group = order[start : start + size]
            rest = done + after[start + len(group)]
            for member in range(MEMBERS):
                for place in range(len(group)):
                    parents[member, place] = population[member, group[place]]
            score(parents, group, shift, rest, is_rastrigin, values)
            make_trials(rng, parents, values.argmin(), len(group), bound, trials)
            score(trials, group, shift, rest, is_rastrigin, trial_values)
            for member in range(MEMBERS):
                won = trial_values[member] <= values[member]
                if won:
                    for place in range(len(group)):
                        population[member, group[place]] = trials[member, place]
                if min(trial_values[member], values[member]) < best:
                    best = min(trial_values[member], values[member])
                    for place in range(len(group)):
                        context[group[place]] = population[member, group[place]]
            for variable in group:
                done += term(context[variable] - shift[variable], is_rastrigin)
            spent += MEMBERS
    return best
