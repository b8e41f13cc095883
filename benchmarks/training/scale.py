"""`mirrored-es` at millions of weights, on a cheap objective in float32.

    python -m benchmarks.training.scale [WEIGHTS]

With a number, it times two generations of 256 in `minimize`, with compiling,
and gives the peak memory. Without one,
it sets the CPU time of a round of 64 at a million weights beside that of evosax's OpenAI-ES.
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxcc

ROUNDS = 6


def loss(x):
    return jnp.sum(abs(x - 1))


def in_minimize(weights):
    options = {"x0": np.zeros(weights, "float32"), "spread": 0.1, "algorithm": "mirrored-es"}
    began, result = time.process_time(), jaxcc.minimize(loss, batch_size=256, max_evals=562, **options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    each = (time.process_time() - began) / result.nfev / weights
    print(f"{each * 1e9:.1f} CPU ns a weight of a point, and {peak / 1e9:.2f} GB at the peak")


def in_a_scan(x0):
    from evosax.algorithms import Open_ES

    def own_round(state, _):
        points, state = solver.ask(state)
        return solver.tell(state, jax.vmap(loss)(points)), None

    def their_round(state, key):
        points, state = peer.ask(key, state, peer.default_params)
        return peer.tell(key, points, jax.vmap(loss)(points), state, peer.default_params)[0], None

    def report(name, one_round, state):
        rounds = jax.jit(lambda state: jax.lax.scan(one_round, state, jax.random.split(key, ROUNDS))[0])
        state, began = jax.block_until_ready(rounds(state)), time.process_time()
        jax.block_until_ready(rounds(state))
        print(f"{name}: {(time.process_time() - began) / ROUNDS:.2f} CPU s a round")

    solver, peer = jaxcc.solver("mirrored-es", x0=x0, spread=0.1, batch_size=64), Open_ES(64, x0)
    key = jax.random.key(0)
    report("mirrored-es", own_round, solver.init(key))
    report("OpenAI-ES", their_round, peer.init(key, x0, peer.default_params))


if __name__ == "__main__":
    in_minimize(int(float(sys.argv[1]))) if sys.argv[1:] else in_a_scan(jnp.zeros(10**6))
