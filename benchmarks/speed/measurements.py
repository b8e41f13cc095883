"""Single measurements, which timings.py runs one to a process."""

import contextlib
import dataclasses
import json
import os
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcc
from jaxcc.suites import cec2008, cec2010, cec2013
from jaxcc.tracing.partial import build_cache, restrict
from jaxcc.tracing.problems import objective_of

jax.config.update("jax_enable_x64", True)


def timed(work):
    began = time.perf_counter()
    outcome = jax.block_until_ready(work())
    return time.perf_counter() - began, outcome


def peak_megabytes():
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return round((on_device or on_host) / 1e6)


def machine():
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    return f"JAX {jax.__version__} on {devices}, {os.cpu_count()} cores, float64"


def plain_objective(function, dim, numpy):
    """f1 or f4 as a user of another library would write it."""
    shift = np.array(cec2008(function, dim).x_opt)

    def objective(x):
        z = x - shift
        return numpy.sum(z * z if function == 1 else z * z - 10 * numpy.cos(2 * np.pi * z) + 10, axis=-1)

    return objective


def mean_width(result):
    """Of a group, over all the points."""
    evals = result.diagnostics.get("size_evals")
    return None if evals is None else float((evals * result.diagnostics["sizes"]).sum() / evals.sum())


def jaxcc_runs(algorithm, function, count, dim, evals, runs, size=None):
    undeclared = function == "undeclared"
    problem = (
        jaxcc.Problem(plain_objective(1, dim, jnp), -100, 100, dim) if undeclared else cec2008(function, dim)
    )
    algorithm = jaxcc.decc_ml(at_once="all") if algorithm == "at-once" else algorithm
    options = {
        "algorithm": getattr(jaxcc, algorithm.replace("-", "_"))(sizes=size) if size else algorithm,
        "count": count,
        "runs": runs,
    }
    options["engine"] = "fused"
    compiling, _ = timed(lambda: jaxcc.minimize(problem, max_evals=evals, target=np.inf, **options))
    seconds, result = timed(lambda: jaxcc.minimize(problem, max_evals=evals, **options))
    figures = {"compile": compiling, "seconds": seconds / runs, "evals": evals, "nfev": result.nfev.mean()}
    return figures | {"peak": peak_megabytes(), "error": np.median(result.fun), "width": mean_width(result)}


def peer_runs(peer, function, dim, evals, runs):
    from benchmarks.tasks import peers

    objective = plain_objective(function, dim, jnp if peer.startswith("evosax") else np)
    bound = float(cec2008(function, dim).upper[0])
    compiling, solve = timed(lambda: getattr(peers, peer)(objective, bound, dim, evals, runs))
    seconds, values = timed(lambda: solve(0))
    return {
        "compile": compiling,
        "seconds": seconds / runs,
        "evals": evals,
        "peak": peak_megabytes(),
        "error": np.median(values),
    }


@dataclasses.dataclass(frozen=True)
class Metered:
    """SaNSDE, noting the padded width of each batch of trials."""

    widths: list = dataclasses.field(default_factory=list, compare=False)
    inner = jaxcc.sansde()
    init, tell = inner.init, inner.tell

    def ask(self, memory, key, group):
        width = len(group.population)
        jax.debug.callback(lambda: self.widths.append(width))
        return self.inner.ask(memory, key, group)


def vmap_waste(dim, evals, runs):
    problem, meter = cec2008(1, dim), Metered()
    options = {"max_evals": evals, "count": "trials"}
    result = jaxcc.minimize(
        problem, algorithm=jaxcc.decc_ml(optimizer=meter), runs=runs, batching="vmap", **options
    )
    visits = result.diagnostics["size_evals"] / (2 * 50)
    together = runs // 8 if runs >= 256 else runs
    return {
        "useful share of padded work": (visits * result.diagnostics["sizes"]).sum()
        / (together * sum(meter.widths))
    }


def calls_of_vmapped_runs(runs, dim):
    """How often the default calls the objective, and the share of the rows that count."""

    def rastrigin(points):
        rows.append(points.size // points.shape[-1])
        return (points**2 + 10 - 10 * np.cos(2 * np.pi * points)).sum(axis=-1)

    def objective(x):
        return jax.pure_callback(rastrigin, x[0], x - 1, vmap_method="expand_dims")

    rows = []
    result = jaxcc.minimize(objective, -5, 5, dim, runs=runs, max_evals=100_000, batching="vmap")
    return len(rows), float(result.nfev.sum() / sum(rows))


def plain_loops(function, dim, evals, runs, size=None):
    from benchmarks.speed import plain_loops

    problem, decc_ml = cec2008(function, dim), plain_loops.decc_ml_on(function)
    sizes = plain_loops.SIZES if size is None else np.array([size])
    task = plain_loops.data_of(function, dim), float(problem.upper[0])

    def solve(evals):
        found = [decc_ml(np.random.default_rng(run), *task, evals, sizes) for run in range(runs)]
        assert all(np.isclose(value, problem(x), atol=1e-9) for value, x, _ in found)
        widths[:] = [width for _, _, width in found]
        return [value for value, _, _ in found]

    widths = []

    compiling, _ = timed(lambda: solve(50))
    seconds, values = timed(lambda: solve(evals))
    return {
        "compile": compiling,
        "seconds": seconds / runs,
        "evals": evals,
        "peak": peak_megabytes(),
        "error": np.median(values),
        "width": np.mean(widths),
    }


def constrained_runs(problem, seeds=(1000, 1001, 1002)):
    """Mean CPU seconds of SLSQP with restarts and of the default, which take turns and call one counter."""
    from benchmarks.real import compare

    make, _, budget = compare.PROBLEMS[problem]
    counter = compare.Counter(make())

    def seconds(method, seed):
        counter.begin(budget)
        began = time.process_time()
        with contextlib.suppress(compare.Spent):
            method(counter, False, 1e-9, seed)
        return time.process_time() - began

    taken = [[seconds(method, seed) for method in (compare.restarts, compare.ours)] for seed in (0, *seeds)]
    return np.mean(taken[1:], axis=0).tolist()  # The first pair compiles.


def wide_batches(function, batch_size, evals):
    problem, sizes = cec2008(function), []
    rows = jax.jit(jax.vmap(problem))
    search = jaxcc.AskTell("shade-qn", problem.lower, problem.upper, max_evals=evals, batch_size=batch_size)
    while not search.done:
        points = search.ask()
        sizes.append(len(points))
        padding = -len(points) % 50  # So that few shapes are compiled.
        search.tell(np.asarray(rows(np.pad(points, [(0, padding), (0, 0)])))[: len(points)])
    return {"rounds": len(sizes), "mean batch": np.mean(sizes), "error": float(search.result().fun)}


def wide_rounds(method, rounds=1000, dim=1000, rows=256):
    """CPU microseconds a point on a cheap objective with kinks and steps, in float32, once compiled."""
    shift = np.random.default_rng(0).uniform(-3, 3, dim).astype(np.float32)

    def rough(x):
        distances = jnp.abs(x - shift)
        return jnp.sum(distances + jnp.floor(4 * distances), axis=-1)

    def in_a_scan(init, one_round):
        return jax.jit(lambda key: jax.lax.scan(one_round, init(key), jax.random.split(key, rounds))[1].min())

    def solver_round(state, _):
        points, state = solver.ask(state)
        values = rough(points)
        return solver.tell(state, values), values.min()

    def evosax_round(state, key):
        points, state = strategy.ask(key, state, params)
        values = rough(points)
        return strategy.tell(key, points, values, state, params)[0], values.min()

    def by_minimize(key):
        return jaxcc.minimize(rough, seed=key, engine=method, **box).fun

    box = {"lower": -5, "upper": 5, "dim": dim, "batch_size": rows, "max_evals": rounds * rows}
    with jax.enable_x64(False):
        if method in ("stepwise", "fused"):
            solve = by_minimize
        elif method == "solver":
            solver = jaxcc.solver(**box)
            solve = in_a_scan(solver.init, solver_round)
        else:
            from evosax import algorithms

            strategy = getattr(algorithms, method)(population_size=rows, solution=jnp.zeros(dim))
            params = strategy.default_params
            solve = in_a_scan(lambda key: strategy.init(key, jnp.zeros(dim), params), evosax_round)
        seconds = []
        for _ in range(3):
            began = time.process_time()
            value = float(solve(jax.random.key(0)))
            seconds.append(time.process_time() - began)
    return {"microseconds": min(seconds[1:]) / (rounds * rows) * 1e6, "value": value}


def costly_run():
    def simulator(x):
        def step(_, state):
            return state + 0.01 * jnp.sin(state * x) * jnp.tanh(jnp.roll(state, 1, axis=0))

        return jnp.sum(jax.lax.fori_loop(0, 300, step, jnp.outer(jnp.arange(8.0), x)) ** 2)

    def solve():
        return jaxcc.minimize(simulator, -1, 1, 16, algorithm="decc", max_evals=1500).fun

    solve()
    return min(timed(solve)[0] for _ in range(3))


def suite_rates(members=50, repeats=100):
    @jax.jit
    def whole(objective, points):
        return jax.lax.map(lambda scale: objective.of_columns(scale * points), jnp.linspace(0.5, 1, repeats))

    @jax.jit
    def partial(objective, points, groups):
        def visit(cache, group):
            restriction = restrict(objective, cache, points[:, 0], group)
            return restriction.close(points[group, 0]), restriction.evaluate(points[group])

        return jax.lax.scan(visit, build_cache(objective, points[:, 0]), groups)[1]

    problems = [cec2008(function) for function in range(1, 8)] + [
        cec2010(function) for function in range(1, 21)
    ]
    if "JAXCC_CEC2013_DIR" in os.environ:
        problems += [cec2013(function) for function in range(1, 16)]
    rates, rng = {}, np.random.default_rng(0)
    for problem in jax.device_put(problems):
        points = jnp.asarray(rng.uniform(-1, 1, (problem.dim, members)) * float(problem.upper[0]))
        groups = jnp.asarray(rng.permutation(problem.dim)[: 5 * repeats].reshape(-1, 5), jnp.int32)
        works = (
            jax.tree_util.Partial(whole, objective_of(problem), points),
            jax.tree_util.Partial(partial, objective_of(problem), points, groups),
        )
        rates[problem.name] = [members * repeats / min(timed(work)[0] for _ in range(2)) for work in works]
    return rates


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
