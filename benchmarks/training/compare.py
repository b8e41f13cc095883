"""Training on fresh episodes and minibatches: the default against three of evosax's strategies.

    python -m benchmarks.training.compare FILE [METHOD,... [TASK ...]]

It adds a row to FILE for each run, and passes over those that FILE has. A peer's step is the best of three on
seeds from 100, and all methods are then judged on seeds from 1000. jaxcc was tuned on seeds from 0.
Fashion-MNIST is read from where Debian's package dataset-fashion-mnist puts it, or from FASHION_MNIST_DIR.
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcc
from benchmarks.manual.tables import runs_in
from benchmarks.training.tasks import TASKS

PEERS, TO_CHOOSE, TO_JUDGE = ("Open_ES", "PGPE", "SNES"), 100, 1000
SPREADS = 0.1, 0.3, 1.0


def ours(name, task, step, x0, key, round_keys):
    solver = jaxcc.solver(
        name, x0=x0, spread=step, noisy=True, batch_size=task.width, max_evals=task.rounds * task.width
    )

    def one_round(state, key):
        points, state = solver.ask(state)
        return solver.tell(state, jax.vmap(task.loss, (0, None))(points, key)), None

    return solver.result(jax.lax.scan(one_round, solver.init(key), round_keys)[0]).x


def peer(name, task, step, x0, key, round_keys):
    import evosax.algorithms
    from evosax.core.optimizer import clipup

    # Their rates are in the weights' units, so they follow the step. PGPE's is as its authors advise.
    speed = step * len(x0) ** 0.5 / 15
    options = {
        "Open_ES": {"optimizer": optax.adam(step / 5), "std_schedule": lambda _: step},
        "PGPE": {"optimizer": clipup(learning_rate=speed / 2, max_velocity=speed)},
    }.get(name, {})
    strategy = getattr(evosax.algorithms, name)(task.width, jnp.zeros(len(x0)), **options)
    settings = strategy.default_params
    settings = settings if name == "Open_ES" else settings.replace(std_init=step)

    def one_round(state, keys):
        points, state = strategy.ask(keys[0], state, settings)
        values = jax.vmap(task.loss, (0, None))(points, keys[1])
        return strategy.tell(keys[0], points, values, state, settings)[0], None

    keys = jax.random.split(key, task.rounds), round_keys
    return jax.lax.scan(one_round, strategy.init(key, x0, settings), keys)[0].mean


def measure(file, name, task, method):
    @jax.jit
    def held_out(step, seed):
        first, own, rounds = jax.random.split(jax.random.key(seed), 3)
        train = functools.partial(peer if method in PEERS else ours, method, task, step)
        return task.held_out(train(task.start(first), own, jax.random.split(rounds, task.rounds)))

    def median(step, first, count):
        for seed in range(first, first + count):
            if (name, method, str(step), seed) not in runs_in(file, "task method step seed", "loss"):
                with file.open("a") as rows:
                    print(name, method, step, seed, f"{held_out(step, seed):.5g}", sep=",", file=rows)
        runs = runs_in(file, "task method step seed", "loss")
        return np.median([runs[name, method, str(step), first + run] for run in range(count)])

    steps = SPREADS
    if method in PEERS:
        steps = [min(task.steps, key=lambda step: median(step, TO_CHOOSE, -(-task.seeds // 2)))]
    print(
        name, method, *(f"{median(step, TO_JUDGE, task.seeds):.4g} at {step}" for step in steps), flush=True
    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if not (file := Path(sys.argv[1])).exists():
        file.write_text("task,method,step,seed,loss\n")
    jaxcc.enable_cache()
    for name in sys.argv[3:] or TASKS:
        task = TASKS[name]()
        for method in sys.argv[2].split(",") if sys.argv[2:] else (*PEERS, "auto"):
            measure(file, name, task, method)
