"""The default method against four of evosax's strategies, all given the same rounds of the same width.

    python -m benchmarks.tasks.rounds FOLDER INSTANCE RUNS [METHOD ...]

It keeps each result in FOLDER, so it carries on where it stopped. With no METHOD it runs all, writes
FOLDER/rounds.csv and prints the table.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcc
from benchmarks.manual.tables import rounds_table, write_rows
from benchmarks.tasks.networks import NETWORKS
from benchmarks.tasks.objectives import TASKS

SHAPES = ((150, 256), (50, 2048))  # Rounds, and points in each.
PICTURED = "digits", 150  # In the README. The other cases of networks are costly, and get one run.
PEERS = ("Sep_CMA_ES", "SNES", "CR_FM_NES", "PGPE")


def case_of(task, instance):
    """The objective, the keywords that describe it, and its least value."""
    if task in NETWORKS:
        objective, x0, spread = NETWORKS[task](instance)
        return objective, {"x0": x0, "spread": spread}, 0
    objective, bound, dim, least = TASKS[task](instance)
    return objective, {"lower": -bound, "upper": bound, "dim": dim}, least


def ours(name, objective, described, rounds, width, runs):
    """Each run's best value after each round."""
    solver = jaxcc.solver(name, batch_size=width, max_evals=rounds * width, **described)
    values_of, histories = jax.jit(jax.vmap(objective)), []
    for run in range(runs):
        state, bests = solver.init(jax.random.key(run)), []
        for _ in range(rounds):
            points, state = solver.ask(state)
            values = values_of(points)
            bests.append(np.nanmin(values[: state.wanted], initial=np.inf))
            state = solver.tell(state, values)
        histories.append(np.fmin.accumulate(bests))
    return np.array(histories)


def peer(name, objective, described, rounds, width, runs):
    """In a box, it starts anywhere with a step of 0.15 of the width, and pays for points outside."""
    import evosax.algorithms
    from evosax.core.optimizer import clipup

    bound = described.get("upper", np.inf)
    dim, step = described.get("dim") or len(described["x0"]), described.get("spread", 0.3 * bound)
    # PGPE's speed is in the variables' units. This is the share of the samples' radius that its authors use.
    speed = step * np.sqrt(dim) / 15
    options = {"optimizer": clipup(learning_rate=speed / 2, max_velocity=speed)} if name == "PGPE" else {}
    strategy = getattr(evosax.algorithms, name)(population_size=width, solution=jnp.zeros(dim), **options)
    settings = strategy.default_params.replace(std_init=step)

    def one_round(state, key):
        points, state = strategy.ask(key, state, settings)
        inside = jnp.clip(points, -bound, bound)
        values = jax.vmap(objective)(inside)
        penalty = jnp.sum((0.15 * (points - inside) / step) ** 2, axis=1) * jnp.abs(jnp.median(values))
        return strategy.tell(key, points, values + penalty, state, settings)[0], jnp.nanmin(values)

    @jax.jit
    def solve(key):
        first, key = jax.random.split(key)
        x0 = described["x0"] if "x0" in described else bound * jax.random.uniform(first, (dim,), minval=-1)
        state = strategy.init(key, jnp.asarray(x0), settings)
        return jax.lax.scan(one_round, state, jax.random.split(key, rounds))[1]

    return np.fmin.accumulate([solve(jax.random.key(run)) for run in range(runs)], axis=1)


def file_of(folder, task, rounds, method):
    return folder / f"{task}-{rounds}-{method}.json"


def errors_in(folder, task, instance):
    """By rounds and method: each run's error after each round."""
    found = {
        (rounds, method): np.array(json.loads(file_of(folder, task, rounds, method).read_text()))
        for rounds, _ in SHAPES
        for method in ("auto", *PEERS)
    }
    least = case_of(task, instance)[2]
    least = min(map(np.min, found.values())) if least is None else least
    return {case: values - least for case, values in found.items()}


def show(folder, instance):
    rows = [
        (task, rounds, dict(SHAPES)[rounds], method, run, errors[rounds // 2 - 1], errors[-1])
        for task in (*TASKS, *NETWORKS)
        for (rounds, method), runs in errors_in(folder, task, instance).items()
        for run, errors in enumerate(runs)
    ]
    write_rows(folder / "rounds.csv", "task rounds width method run halfway error", rows)
    print(rounds_table(folder))


def measure(folder, instance, runs, method):
    for task in (*TASKS, *NETWORKS):
        for rounds, width in SHAPES:
            if not (file := file_of(folder, task, rounds, method)).exists():
                is_repeated = task in TASKS or (task, rounds) == PICTURED
                solve = peer if method in PEERS else ours
                bests = solve(method, *case_of(task, instance)[:2], rounds, width, runs if is_repeated else 1)
                file.write_text(json.dumps(bests.tolist()))


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    jaxcc.enable_cache()
    folder, instance, runs = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    folder.mkdir(exist_ok=True)
    for method in sys.argv[4:] or ("auto", *PEERS):
        measure(folder, instance, runs, method)
    if not sys.argv[4:]:
        show(folder, instance)
