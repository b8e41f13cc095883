"""What a GPU would launch, from XLA's real GPU compiler, on a machine that needs no GPU.

    JAX_PLATFORMS=cpu python -m benchmarks.speed.gpu [float32|float64] [NAME ...]

A name is one of `ALGORITHMS` below, which run on CEC 2008 f1, or on a plain sphere as in undeclared:decc-ml.
Or it is a solver in a user's scan, as in solver:auto or evosax:SNES, whose budget is the scan's 777 rounds.
With long-solver:auto, the budget is large enough for blocks and hops.

It needs the packages jax-cuda13-plugin and jax-cuda13-pjrt, at JAX's version, and `ptxas` on the path. It
gives counts, and no times.
"""

import functools
import json
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxcc

DIM, POINTS, ROUNDS = 1000, 256, 777  # Of a user's scan. Its length tells it from other loops.
# From XLA's own specification of this target.
A100 = """gpu_device_info { threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 167936 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41 device_memory_size: 85100068864
  shared_memory_per_block_optin: 166912 cuda_compute_capability { major: 8 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 }
platform_name: "CUDA" device_description_str: "A100" """


def compile_for_a100(function, folder, *arguments):
    """`function` of a key and the arguments, for 25 vmapped keys."""
    device = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices[0]
    there = jax.sharding.SingleDeviceSharding(device)
    solve = jax.vmap(lambda *given: function(*given), (0, *[None] * len(arguments)))
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype),
        (jax.random.split(jax.random.key(0), 25), *arguments),
    )
    with mock.patch("jax.default_backend", return_value="gpu"):  # As it is where there is one.
        lowered = jax.jit(solve, in_shardings=there, out_shardings=there).lower(*shapes)
    return lowered.compile({"xla_dump_to": str(folder), "xla_gpu_autotune_level": 0})


def sphere(dtype, is_undeclared=False):
    problem = jaxcc.suites.cec2008(1, dtype=dtype)
    plain = jaxcc.Problem(lambda x: ((x - problem.x_opt) ** 2).sum(), -100, 100, DIM, dtype=dtype)
    return plain if is_undeclared else problem


def compile_runs(algorithm, problem, folder):
    return compile_for_a100(
        lambda key, problem: jaxcc.run(algorithm, problem, key, count="trials").fun, folder, problem
    )


class Thunk(NamedTuple):
    kind: str
    trips: int | None  # Of a loop whose length XLA knows. It never waits to test such a loop.
    branches: list  # Each a list of thunks. A loop has its test and its body.


def read_thunks(folder):
    def dumped(ending):
        (file,) = Path(folder).glob(f"*jit__lambda*{ending}.txt")
        return file.read_text()

    known = dict(
        re.findall(
            r'%([\w.-]+) = .* while\(.*"known_trip_count":\{"n":"(\d+)"', dumped("after_optimizations")
        )
    )
    names = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', dumped("thunk_metadata"))
    trips = {int(number): int(known[name]) for name, number in names if name in known}
    top, stack = [], []  # Of (indent, branches) for the thunks that are open.
    for line in filter(str.strip, dumped("thunk_sequence_after_thunk_passes").splitlines()):
        indent, found = len(line) - len(line.lstrip()), re.match(r"\s*(\d+): (k\w+)", line)
        while (
            line != "condition:" and stack and stack[-1][0] >= indent
        ):  # The dump does not indent that label.
            stack.pop()
        if stack and not (found and stack[-1][1]):
            stack[-1][1].append([])
        if found:
            thunk = Thunk(found[2], trips.get(int(found[1])), [])
            (stack[-1][1][-1] if stack else top).append(thunk)
            stack.append((indent, thunk.branches))
    return top


def cost(thunks, captured=False, path=max, scans=True):
    """Launches, and waits for the host, on the longest or shortest path.

    A loop of unknown length counts once.
    """
    total = np.zeros(2, int)
    for kind, trips, branches in thunks:
        inner = [cost(branch, captured or kind == "kCommandBuffer", path, scans) for branch in branches]
        if kind == "kConditional":
            total += path(inner, key=tuple) + np.array([0, not captured])
        elif kind == "kWhile":
            total += scans * trips * inner[1] if trips else sum(inner) + np.array([0, 1])
        else:
            total += sum(inner) if branches else [1, 0]
    return total


def loops(thunks):
    for thunk in thunks:
        if thunk.kind == "kWhile":
            yield thunk
        for branch in thunk.branches:
            yield from loops(branch)


def counts(name, dtype):
    is_undeclared, algorithm = name.startswith("undeclared:"), ALGORITHMS[name.rpartition(":")[2]]()
    with tempfile.TemporaryDirectory() as folder:
        compile_runs(algorithm, sphere(dtype, is_undeclared), folder)
        return counts_in(folder)


def counts_in(folder):
    """[launches, waits] for a pass of the main loop, for its costliest visit, and for all but its visits."""
    main = max(loops(read_thunks(folder)), key=lambda loop: cost([loop])[0])
    visits = [cost(loop.branches[1]).tolist() for loop in loops(main.branches[1]) if (loop.trips or 0) >= 10]
    return {
        "pass": cost([main]).tolist(),
        "visit": max(visits, default=None),
        "rest": cost([main], scans=False).tolist(),
    }


def jaxcc_rounds(name, dtype, max_evals=ROUNDS * POINTS):
    solver = jaxcc.solver(name, -5, 5, DIM, batch_size=POINTS, max_evals=max_evals, dtype=dtype)

    def one_round(state, _):
        points, state = solver.ask(state)
        return solver.tell(state, (points**2).sum(axis=1)), None

    return lambda key: solver.result(jax.lax.scan(one_round, solver.init(key), length=ROUNDS)[0]).fun


def evosax_rounds(name, dtype):
    import evosax.algorithms

    strategy = getattr(evosax.algorithms, name)(population_size=POINTS, solution=np.zeros(DIM, dtype))
    params = strategy.default_params

    def one_round(state, key):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, points, (points**2).sum(axis=1), state, params)[0], None

    def solve(key):
        state = strategy.init(key, np.ones(DIM, dtype), params)
        return jax.lax.scan(one_round, state, jax.random.split(key, ROUNDS))[0].best_fitness

    return solve


def round_counts(name, dtype):
    """[launches, waits] for a round of a user's scan: on its longest path, and with every branch skipped."""
    library, _, method = name.partition(":")
    with tempfile.TemporaryDirectory() as folder:
        compile_for_a100(SCANS[library](method, dtype), folder)
        (body,) = (loop.branches[1] for loop in loops(read_thunks(folder)) if loop.trips == ROUNDS)
    return {"round": cost(body).tolist(), "idle": cost(body, path=min).tolist()}


SCANS = {
    "solver": jaxcc_rounds,
    "long-solver": functools.partial(jaxcc_rounds, max_evals=7 * DIM**2),
    "evosax": evosax_rounds,
}
ALGORITHMS = {
    "decc": jaxcc.decc,
    "decc-ml": jaxcc.decc_ml,
    "decc-ml-at-once": lambda: jaxcc.decc_ml(at_once="all"),
    "size-5": lambda: jaxcc.decc(sizes=5),
    "size-5-at-once": lambda: jaxcc.decc(sizes=5, at_once="all"),
    "shade-qn": jaxcc.shade_qn,
    "portfolio": jaxcc.portfolio,
}

if __name__ == "__main__":
    dtype, *chosen = sys.argv[1:] or ["float64"]
    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.config.update("jax_enable_compilation_cache", False)  # A program from the cache leaves no dump.
    print(
        json.dumps(
            {
                name: (round_counts if name.partition(":")[0] in SCANS else counts)(name, dtype)
                for name in chosen or ALGORITHMS
            }
        )
    )
