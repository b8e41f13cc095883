"""Record the bits of seeded runs of every recipe on every driver, or compare them with a record.

    python -m benchmarks.seeded_runs record FILE.json [PATTERN]
    python -m benchmarks.seeded_runs compare FILE.json [PATTERN]

A change that should alter no result must leave them all as they are. The pattern is a regular expression for
the names of the runs, such as "decc-ml/fused". Bits hold only for one processor and version of JAX.
"""

import hashlib
import json
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxcc
from jaxcc.methods.recipes import RECIPES

BOX = {"lower": -5, "upper": 5, "dim": 12, "max_evals": 8000}


def rugged(x):
    """Of a point, or of rows. It is a polynomial with kinks, so NumPy and JAX can both compute it."""
    ripples = abs((3 * x) % 2 - 1).sum(axis=-1)
    return ((x - 1.5) ** 2).sum(axis=-1) + 5 * ripples + (x[..., :4].sum(axis=-1)) ** 2


def blocks(x):
    return ((x - 1).reshape(*x.shape[:-1], -1, 10).cumsum(axis=-1) ** 2 * np.geomspace(1, 1e4, 10)).sum(
        (-2, -1)
    )


def noisy(x, key):
    return rugged(x) + jax.random.normal(key)


def by_ask_tell(algorithm):
    search = jaxcc.AskTell(algorithm, **BOX)
    while not search.done:
        search.tell(rugged(search.ask()))
    return search.result()


def by_solver(algorithm):
    solver = jaxcc.solver(algorithm, **BOX)

    def one_round(state):
        points, state = solver.ask(state)
        return solver.tell(state, rugged(points))

    return solver.result(
        jax.lax.while_loop(lambda state: ~state.done, one_round, solver.init(jax.random.key(0)))
    )


def by_minimize(fun=rugged, **settings):
    return lambda algorithm: jaxcc.minimize(fun, algorithm=algorithm, **BOX | settings)


def on_a_suite(**settings):
    problem = jaxcc.suites.cec2008(3, dim=30)
    return lambda algorithm: jaxcc.minimize(problem, algorithm=algorithm, max_evals=8000, runs=3, **settings)


def drivers():
    return {
        "python": by_minimize(jit=False, vectorized=True),
        "stepwise": by_minimize(engine="stepwise"),
        "ask-tell": by_ask_tell,
        "solver": by_solver,
        "run": lambda name: jaxcc.run(name, jaxcc.Problem(rugged, -5, 5, 12), jax.random.key(0), 8000),
        "fused": on_a_suite(engine="fused", count="trials"),
        "vmap": on_a_suite(batching="vmap"),
    }


def described_problems():
    curved, flat = NonlinearConstraint(lambda x: x[:3] ** 2, 0, 1), LinearConstraint(np.ones(12), 9, 9)
    mask = np.arange(12)
    return {
        "constraints": by_minimize(constraints=[curved, flat], max_evals=30_000),
        "noise": by_minimize(noisy, noisy=True),
        "scales": by_minimize(lower=0.1, integrality=mask < 3, log_scale=mask > 8, max_evals=30_000),
        "spread": by_minimize(x0=np.zeros(12), spread=0.1, dtype="float32"),
        "wide": by_minimize(blocks, dim=140, batch_size=96, max_evals=150_000),
    }


def runs():
    for name in RECIPES.keys() - {"auto"}:
        yield from ((f"{name}/{driver}", solve, name) for driver, solve in drivers().items())
    for name in ("portfolio", "decc-ml"):
        yield from ((f"{name}/{kind}", solve, name) for kind, solve in described_problems().items())
    yield "portfolio/jac", by_minimize(jac="autodiff"), "portfolio"
    yield "portfolio/blocks", by_minimize(blocks, dim=140, max_evals=250_000), "portfolio"
    variants = {
        "at-once": jaxcc.decc_ml(sizes=jaxcc.uniform_sizes([3, 6]), at_once="all"),
        "refine": jaxcc.decc(refine=optax.adam(0.01)),
        "quasi-newton": jaxcc.decc(local_search=jaxcc.quasi_newton()),
        "coordinate-search": jaxcc.decc(local_search=jaxcc.coordinate_search()),
        "evolution-strategy": jaxcc.decc(local_search=jaxcc.evolution_strategy()),
    }
    yield from ((f"decc/{name}", by_minimize(), algorithm) for name, algorithm in variants.items())


def bits_of(result):
    arrays = result.x, result.fun, result.nfev, result.nit, result.history.best
    digest = hashlib.sha256(b"".join(np.asarray(each, float).tobytes() for each in arrays)).hexdigest()
    return f"{digest[:16]} {float(jnp.min(result.fun)):.6g}"


def main(action, file, pattern=""):
    jax.config.update("jax_enable_x64", True)
    path, differ = Path(file), 0
    record = json.loads(path.read_text()) if path.exists() else {}
    for name, solve, algorithm in sorted(runs(), key=lambda run: run[0]):
        if not re.search(pattern, name):
            continue
        bits = bits_of(solve(algorithm))
        if action == "record":
            record[name] = bits
            path.write_text(json.dumps(record, indent=1))
        differ += bits != record[name]
        print(name, "same" if bits == record[name] else f"DIFFERS: {bits}, was {record[name]}", flush=True)
    return bool(differ)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:2] in (["record"], ["compare"]) else __doc__)
