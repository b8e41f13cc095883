"""The default method against four of evosax's strategies, all given the same rounds of the same width.

    python benchmarks/rounds.py FOLDER INSTANCE RUNS [METHOD ...]

It keeps each result in FOLDER, so it carries on where it stopped, and prints the table once all are there.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from networks import NETWORKS
from tasks import TASKS

import jaxcc

SHAPES = ((150, 256), (50, 2048))  # Rounds, and points in each.
PEERS = ("Sep_CMA_ES", "SNES", "CR_FM_NES", "PGPE")
SOLVED = 1e-8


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


def show(folder, instance):
    keeps_up, leads = [], []
    print("| Task | " + " | ".join(f"{rounds} of {width} | Best peer" for rounds, width in SHAPES) + " |")
    for task in (*TASKS, *NETWORKS):
        found = {
            (rounds, method): np.array(json.loads(file_of(folder, task, rounds, method).read_text()))
            for rounds, _ in SHAPES
            for method in ("auto", *PEERS)
        }
        least, cells = case_of(task, instance)[2], []
        least = min(map(np.min, found.values())) if least is None else least
        errors = {case: np.median(values, axis=0) - least for case, values in found.items()}
        for rounds, _ in SHAPES:
            rival = min(PEERS, key=lambda method: errors[rounds, method][1])
            own, (half, whole) = errors[rounds, "auto"][1], errors[rounds, rival]
            keeps_up.append(own <= max(3 * whole, half, SOLVED))
            leads.append(3 * own <= whole and whole > SOLVED)
            cells += [f"{own:.2g}" + " (loses)" * (not keeps_up[-1]), f"{whole:.2g}, {rival}"]
        print(f"| `{task}` | {' | '.join(cells)} |")
    print(f"Of {len(leads)} cases, auto keeps up in {sum(keeps_up)}, and is 3 times lower in {sum(leads)}")


def measure(folder, instance, runs, method):
    for task in (*TASKS, *NETWORKS):
        for rounds, width in SHAPES:
            if not (file := file_of(folder, task, rounds, method)).exists():
                solve = peer if method in PEERS else ours
                bests = solve(method, *case_of(task, instance)[:2], rounds, width, runs)
                file.write_text(json.dumps(bests[:, [rounds // 2 - 1, -1]].tolist()))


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
