"""One seeded run of each family. Each function returns that run's score.

An earlier commit's jaxcc runs this file too, so it and all that it imports use only the public API. Whatever
is compiled for a problem is kept for its next seed.
"""

import functools

import cocoex
import jax
import numpy as np

import jaxcc
from benchmarks.real.problems import PROBLEMS
from benchmarks.suites.coco_described import errors_of
from benchmarks.tasks.objectives import TASKS as ROUGH_TASKS
from benchmarks.training.tasks import TASKS as TRAINING_TASKS

SOLVED = 1e-8  # Errors below this tie.
WORST = 1e30  # The error of a run that found no finite value.
TARGETS = np.geomspace(1e2, 1e-8, 51)  # COCO's.
CONSTRAINED_TARGETS = np.geomspace(1e2, 1e-6, 41)  # COCO's, for its suite with constraints.
FEASIBLE = 1e-6  # By how much an answer may break a constraint.
LEAST_GAP = 1e-4  # Relative gaps to a best known value tie below this.

jax.config.update("jax_enable_x64", True)
cocoex.log_level("warning")


def log_error(error):
    return np.log10(np.clip(np.nan_to_num(error, nan=WORST), SOLVED, WORST))


def paper(function, seed, *, dim):
    """DECC-ML on CEC 2008, with the paper's budget."""
    problem = jaxcc.suites.cec2008(function, dim)
    return log_error(jaxcc.minimize(problem, algorithm="decc-ml", count="trials", seed=seed).fun)


def cec2013(function, seed, *, evals):
    """On a seeded instance, which needs no files. On the stepwise engine, the functions share a search."""
    problem = jaxcc.suites.cec2013(function, instance=seed + 1)
    result = jaxcc.minimize(problem, max_evals=evals, seed=seed, target=SOLVED, engine="stepwise")
    return log_error(result.fun)


def suite_of_one(suite, function, seed, dim):
    """It must outlive its problem. COCO counts instances from 1."""
    options = f"dimensions: {dim} function_indices: {function}"
    return cocoex.Suite(suite, f"instances: {seed + 1}", options)


def coco(function, seed, *, suite, dim, evals_a_variable):
    """The share of the targets that is reached."""
    problems = suite_of_one(suite, function, seed, dim)
    problem = problems.get_problem(0)
    box = problem.lower_bounds, problem.upper_bounds
    search = jaxcc.AskTell("auto", *box, max_evals=evals_a_variable * dim, seed=seed, dtype="float64")
    while not (search.done or problem.final_target_hit):
        search.tell([problem(point) for point in search.ask()])
    # The suites do not tell their optimum. Their functions share theirs with those of bbob.
    least = cocoex.BareProblem("bbob", function, 2, problem.id_instance).best_value()
    return np.mean(problem.best_observed_fvalue1 - least <= TARGETS)


def coco_described(function, seed, *, suite, dim, points_a_variable):
    """The share of the targets that is reached, with constraints or noise. The instance seeds the search."""
    problems = suite_of_one(f"bbob-{suite}", function, seed, dim)
    error, _ = errors_of("auto", suite, problems.get_problem(0), points_a_variable * dim)
    return np.mean(error <= (CONSTRAINED_TARGETS if suite == "constrained" else TARGETS))


@functools.cache
def published_case(name):
    return PROBLEMS[name][0]()


def published(name, seed, *, share_of_budget):
    """The log of the relative gap to the best known value. An infeasible answer has a gap of 1."""
    _, best, budget = PROBLEMS[name]
    objective, lower, upper, constraints = published_case(name)
    evals = round(share_of_budget * budget)
    result = jaxcc.minimize(objective, lower, upper, constraints=constraints, max_evals=evals, seed=seed)
    is_feasible = not constraints or result.maxcv <= FEASIBLE
    gap = (result.fun - best) / abs(best) if is_feasible else 1
    return log_error(np.clip(gap, LEAST_GAP, 1))


@functools.cache
def trainer(name, spread):
    """From a seed to the loss on fresh data, after training."""
    task = TRAINING_TASKS[name]()
    budget = {"batch_size": task.width, "max_evals": task.rounds * task.width}

    def train(seed):
        start_key, own_key, rounds_key = jax.random.split(jax.random.key(seed), 3)
        solver = jaxcc.solver("auto", x0=task.start(start_key), spread=spread, noisy=True, **budget)

        def one_round(state, key):
            points, state = solver.ask(state)
            return solver.tell(state, jax.vmap(task.loss, (0, None))(points, key)), None

        state, _ = jax.lax.scan(one_round, solver.init(own_key), jax.random.split(rounds_key, task.rounds))
        return task.held_out(solver.result(state).x)

    return jax.jit(train)


def training(name, seed, *, spread):
    """In float32, as networks are trained. The task's loss must be positive."""
    with jax.enable_x64(False):
        return log_error(float(trainer(name, spread)(seed)))


@functools.cache
def rough_task(name):
    objective, bound, dim, least = ROUGH_TASKS[name](0)
    return jax.jit(jax.vmap(objective)), bound, dim, least


def wide_rounds(name, seed, *, rounds, width):
    """Every round has `width` points, whether the search needs them or not."""
    values_of, bound, dim, least = rough_task(name)
    solver = jaxcc.solver("auto", -bound, bound, dim, batch_size=width, max_evals=rounds * width)
    state = solver.init(jax.random.key(seed))
    for _ in range(rounds):
        points, state = solver.ask(state)
        state = solver.tell(state, values_of(points))
    return log_error(solver.result(state).fun - least)
