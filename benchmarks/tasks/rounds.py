"""The default method against four of evosax's strategies, all given the same rounds of the same width.

    python -m benchmarks.tasks.rounds FILE [ROUNDS ...]

The script adds a row to FILE for each run that it lacks. A peer's first step is the best of three on one run
from seed 100. All are then judged on three seeds from 1000, on an instance that jaxcc was not tuned on.
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcc
from benchmarks.manual.tables import runs_in
from benchmarks.real.compare import TO_CHOOSE, TO_JUDGE
from benchmarks.tasks.objectives import TASKS

WIDTHS = {150: 256, 50: 2048}  # The points in a round, by the number of rounds.
PEERS = ("Sep_CMA_ES", "SNES", "CR_FM_NES", "PGPE")
STEPS, INSTANCE = (0.015, 0.05, 0.15), 1000  # Steps are in widths of the box.
KEYS = "task rounds width method step seed"


def ours(objective, bound, dim, rounds):
    solver = jaxcc.solver(
        "auto", -bound, bound, dim, batch_size=WIDTHS[rounds], max_evals=rounds * WIDTHS[rounds]
    )
    values_of = jax.jit(jax.vmap(objective))

    def solve(_, key):
        state = solver.init(key)
        for _ in range(rounds):
            points, state = solver.ask(state)
            state = solver.tell(state, values_of(points))
        return solver.result(state).fun

    return solve


def peer(name, objective, bound, dim, rounds):
    """It starts anywhere in the box, and pays for points outside."""
    import evosax.algorithms
    from evosax.core.optimizer import clipup

    def solve(share, key):
        step = 2 * bound * share
        # PGPE's speed is in the variables' units. Its authors use this share of the samples' radius.
        speed = step * np.sqrt(dim) / 15
        options = {"optimizer": clipup(learning_rate=speed / 2, max_velocity=speed)} if name == "PGPE" else {}
        strategy = getattr(evosax.algorithms, name)(WIDTHS[rounds], jnp.zeros(dim), **options)
        settings = strategy.default_params.replace(std_init=step)

        def one_round(state, key):
            points, state = strategy.ask(key, state, settings)
            inside = jnp.clip(points, -bound, bound)
            values = jax.vmap(objective)(inside)
            penalty = jnp.sum(((points - inside) / (2 * bound)) ** 2, axis=1) * jnp.abs(jnp.median(values))
            return strategy.tell(key, points, values + penalty, state, settings)[0], jnp.nanmin(values)

        first, key = jax.random.split(key)
        state = strategy.init(key, bound * jax.random.uniform(first, (dim,), minval=-1), settings)
        return jnp.nanmin(jax.lax.scan(one_round, state, jax.random.split(key, rounds))[1])

    return jax.jit(solve, static_argnums=0)


def measure(file, task, rounds, method):
    *case, least = TASKS[task](INSTANCE)
    solve = (ours if method == "auto" else functools.partial(peer, method))(*case, rounds)

    def error(step, seed):
        key = task, rounds, WIDTHS[rounds], method, str(step), seed
        if key not in runs_in(file, KEYS, "error"):
            found = float(solve(step, jax.random.key(seed))) - least
            with file.open("a") as rows:
                print(*key, f"{found:.6g}", sep=",", file=rows)
        return np.nan_to_num(runs_in(file, KEYS, "error")[key][0], nan=np.inf)

    step = 0.0 if method == "auto" else min(STEPS, key=lambda each: error(each, TO_CHOOSE))
    print(task, rounds, method, *sorted(error(step, TO_JUDGE + run) for run in range(3)), flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(map(str, WIDTHS)):
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    jaxcc.enable_cache()
    if not (file := Path(sys.argv[1])).exists():
        file.write_text(",".join([*KEYS.split(), "error\n"]))
    for rounds in list(map(int, sys.argv[2:])) or WIDTHS:
        for task in TASKS:
            for method in ("auto", *PEERS):
                measure(file, task, rounds, method)
