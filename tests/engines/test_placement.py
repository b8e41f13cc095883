"""Where a search runs. Simulated CPU devices stand in for accelerators, and patched counts for hosts."""

import types

import jax
import pytest
from support import output_of, sphere, start_python

import jaxcc
from jaxcc.engines.hardware import Hardware

TWO_DEVICES = {"JAX_NUM_CPU_DEVICES": "2"}


@pytest.mark.long
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_users_own_mesh(kind):
    program = """
        import sys, jax, jax.numpy as jnp, numpy as np, jaxcc
        from jax.sharding import AxisType, NamedSharding, PartitionSpec
        mesh = jax.make_mesh((2,), ("rows",), (getattr(AxisType, sys.argv[1]),))
        by_rows = NamedSharding(mesh, PartitionSpec("rows"))
        place = jax.lax.with_sharding_constraint if sys.argv[1] == "Auto" else jax.sharding.reshard
        data = jax.device_put(jnp.ones((8, 3)), by_rows)
        def check(fun, *args):
            options = {"algorithm": "decc", "max_evals": 10_000, "runs": 3, "batching": "vmap"}
            np.testing.assert_allclose(jaxcc.minimize(fun, -5, 5, 3, args=args, **options).x, 1, atol=0.1)
        def placed(x, data):
            return jnp.mean(place(data - x, by_rows) ** 2)
        check(placed, data)
        with jax.set_mesh(mesh):
            check(lambda x: jnp.sum((x - 1) ** 2))
            check(placed, data)
    """
    output_of(start_python(program, kind, **TWO_DEVICES))


@pytest.mark.long
def test_the_search_of_a_python_objective_keeps_off_the_accelerator():
    """The first device, which is JAX's default, stands in for a GPU."""
    program = """
        import jax, jaxcc
        from jaxcc.engines.stepper import Stepper
        gpu, cpu = jax.devices()
        jax.devices = jax.local_devices = lambda *_, backend=None: [cpu if backend == "cpu" else gpu]
        places, read = set(), Stepper._read
        def noted(self, outputs, *more):
            places.update(outputs[0].devices())
            read(self, outputs, *more)
        Stepper._read = noted
        def where(call):
            places.clear()
            call()
            return places
        options = dict(lower=0, upper=1, dim=2, algorithm="decc", max_evals=100)
        assert where(lambda: jaxcc.minimize(sum, jit=False, **options)) == {cpu}
        assert where(lambda: jaxcc.AskTell(**options).ask()) == {cpu}
        assert where(lambda: jaxcc.minimize(sum, jit=False, devices=[gpu], **options)) == {gpu}
    """
    output_of(start_python(program, **TWO_DEVICES))


def test_a_host_that_is_left_out(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.raises(ValueError, match="covers 1 of the job's 2 hosts"):
        jaxcc.minimize(sphere, 0, 1, 2, runs=2, devices=1)


def test_the_search_is_traced_for_the_platform_that_it_will_run_on():
    cpu, other = jax.devices()[0], types.SimpleNamespace(platform="tpu", process_index=0)
    second_cpu = types.SimpleNamespace(platform="cpu", process_index=0)
    assert Hardware([other], "vmap", [], 1).default_device(jit=True) is other
    assert Hardware([second_cpu], "loop", [], 1).default_device(jit=True) is cpu
    assert Hardware([second_cpu], "loop", [], 1).default_device(jit=False) is second_cpu
