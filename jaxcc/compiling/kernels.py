"""Having XLA compile a whole step as one kernel on a CPU.

Otherwise it runs each of a hundred small kernels as a task of a thread pool, which costs more.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxcc.compiling.devices import is_for_cpu
from jaxcc.compiling.jaxprs import equations

# What XLA can put in one kernel. It calls a library for the rest, such as sorts and decompositions.
_KERNEL_NAMES = """
    abs add and argmax argmin atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cummax cumsum custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq erf erf_inv exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not optimization_barrier or pad platform_index pow random_unwrap
    random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round
    rsqrt scan scatter scatter-add select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor
"""
# In these versions, XLA fails on a scatter within one kernel.
_KERNELS_TAKE_SCATTERS = not (0, 11, 1) <= jax.__version_info__ < (0, 12, 1)
_KERNEL_PRIMITIVES = frozenset(_KERNEL_NAMES.split())


def fits_one_kernel(jaxpr: core.Jaxpr) -> bool:
    def fits(equation: core.JaxprEqn) -> bool:
        if equation.primitive.name == "dot_general":  # Matrices are far quicker in the library.
            return sum(length > 1 for length in getattr(equation.outvars[0].aval, "shape", ())) < 2
        return equation.primitive.name in _KERNEL_PRIMITIVES

    return is_for_cpu() and _KERNELS_TAKE_SCATTERS and all(map(fits, equations(jaxpr)))


def as_one_kernel(function: Callable[..., object]) -> Callable[..., Any]:
    """`function`, marked to become one kernel under `search_jit`."""

    def marked(inner: Callable[..., object], **marks: str) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: object) -> object:
            leaves, tree = jax.tree.flatten(jax.jit(inner)(*arguments))
            given = {id(leaf) for leaf in jax.tree.leaves(arguments)}
            made = next(number for number, leaf in enumerate(leaves) if id(leaf) not in given)
            leaves[made] = set_xla_metadata(leaves[made], inlineable="false", **marks)
            return jax.tree.unflatten(tree, leaves)

        return call

    # XLA aborts on a kernel with an argument that it has optimised away. A call within uses them all.
    return marked(marked(function), xla_cpu_small_call="true")
