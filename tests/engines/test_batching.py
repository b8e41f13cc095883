import json
import socket

import jax
import numpy as np
import pytest
from support import WITNESS, assert_same, output_of, ridge, start_python

import jaxcc
from jaxcc.methods.recipes import as_algorithm


@pytest.mark.long
def test_vmap_of_run_works_for_the_recommended_method():
    problem, keys = jaxcc.suites.cec2008(3, 3), jax.random.split(jax.random.key(0), 4)
    results = jax.vmap(lambda key: jaxcc.run("auto", problem, key, max_evals=30_000))(keys)
    assert results.success.all()
    assert (results.fun < 1e-8).all()
    assert ((results.nfev > 29_950) & (results.nfev <= 30_000)).all()


@pytest.mark.long
def test_vmap_evaluates_once_a_batch_and_no_run_waits_out_a_long_cycle():
    problem = jaxcc.Problem(WITNESS.watch(lambda x: np.abs(x).sum(axis=-1)), -5, 5, 200)
    algorithm = jaxcc.decc_ml(sizes=jaxcc.uniform_sizes([2, 20]))
    result = jaxcc.minimize(problem, algorithm=algorithm, runs=6, max_evals=20_000, batching="vmap")
    assert result.nit.max() > 5 * result.nit.min()
    # A run needs 400 batches. Waiting out cycles of 100 groups would take one with 10 groups 4000.
    assert len(WITNESS.batches) < 800


@pytest.mark.parametrize(
    ("name", "function", "platform"),
    [
        ("decc-ml", 7, "tpu"),
        ("mlcc", 4, "cuda"),
        ("decc-g", 5, "tpu"),
        ("auto", 3, "cuda"),
        ("auto", 3, "tpu"),
    ],
)
@pytest.mark.long
def test_it_lowers_for_accelerators_with_no_callback(name, function, platform):
    problem = jaxcc.suites.cec2008(function, 10, dtype="float32" if platform == "tpu" else "float64")
    runs = jax.jit(jax.vmap(lambda key: jaxcc.run(as_algorithm(name), problem, key, max_evals=5000).fun))
    module = jax.export.export(runs, platforms=[platform])(
        jax.random.split(jax.random.key(0), 3)
    ).mlir_module()
    assert "stablehlo.while" in module
    assert "custom_call" not in module
    assert "stablehlo.send" not in module


SOLVE = """
        import json, jaxcc, jax.numpy as jnp
        def solve(**options):
            options |= {"algorithm": "decc", "runs": 5, "max_evals": 2000}
            result = jaxcc.minimize(lambda x: jnp.max(jnp.abs(x - 0.3)), -5, 5, 4, **options)
            return [result.fun.tolist(), result.nfev.tolist()]
"""


def on_one_device():
    result = jaxcc.minimize(ridge, -5, 5, 4, algorithm="decc", runs=5, max_evals=2000)
    return [result.fun.tolist(), result.nfev.tolist()]


@pytest.mark.long
def test_runs_that_do_not_divide_among_devices_come_back_in_order():
    program = SOLVE + """        print(json.dumps([solve(), solve(devices=2, batching="vmap")]))"""
    process = start_python(program, JAX_NUM_CPU_DEVICES="4", JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu")
    assert json.loads(output_of(process)) == [on_one_device()] * 2


@pytest.mark.long
def test_two_hosts_share_the_runs_and_a_checkpoint(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    program = f"""
        import sys, jax
        jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]),
            coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate")
        {SOLVE}
        solve(checkpoint=sys.argv[3], callback=lambda result: result.nit[0] == 2)
        print(json.dumps(solve(checkpoint=sys.argv[3])))
    """
    hosts = [
        start_python(program, address, host, tmp_path / "c", JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu")
        for host in range(2)
    ]
    try:
        for host in hosts:
            assert json.loads(output_of(host).splitlines()[-1]) == on_one_device()
    finally:
        for host in hosts:
            host.kill()


@pytest.mark.long
def test_where_vmapped_runs_pause_does_not_change_their_rounding(tmp_path):
    problem, algorithm = jaxcc.suites.cec2008(4, 100), jaxcc.decc_ml(sizes=jaxcc.record_sizes([10, 100]))
    options = {"algorithm": algorithm, "runs": 3, "batching": "vmap", "max_evals": 40_000}
    jaxcc.minimize(
        problem, checkpoint=tmp_path / "c", callback=lambda result: result.nit.min() > 9, **options
    )
    assert_same(
        jaxcc.minimize(problem, checkpoint=tmp_path / "c", **options), jaxcc.minimize(problem, **options)
    )
