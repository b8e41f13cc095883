"""Calling a user's JAX function at one point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.problem.arguments import Arguments, is_untraceable
from jaxcc.problem.arrays import as_jax, as_numpy, check_one_number, is_pandas, is_tensor
from jaxcc.problem.description import Description
from jaxcc.problem.packing import in_form


def call_with_data(
    fun: Callable[..., object],
    x: Array,
    description: Description,
    arguments: Arguments,
    data: list[Array],
    key: Array | None,
) -> tuple[Array, object]:
    """The objective's value at a point, and any that it gives for constraints."""
    value, others = description.split(returned_by(fun, x, description, arguments, data, key))
    check_one_number(value)
    return jnp.asarray(as_numpy(value), x.dtype).reshape(()), others


def returned_by(
    fun: Callable[..., object],
    x: Array,
    description: Description,
    arguments: Arguments,
    data: list[Array],
    key: Array | None = None,
    name: str = "the objective",
) -> object:
    """Mistakes are explained."""
    arguments = jax.tree.unflatten(jax.tree.structure(arguments), data)
    parameters, keys = in_form(description.packing, x), () if key is None else (key,)

    def is_table(constant: object) -> bool:
        return is_pandas(constant) or is_tensor(constant)

    def as_array(constant: object) -> object:
        return as_jax("a table in args", constant, x.dtype) if is_table(constant) else constant

    def is_series(constant: object) -> bool:
        return is_table(constant) and not hasattr(constant, "columns")

    # The objective may use a Series or a tensor by its own methods, or as an array. Its own come first.
    readings = [arguments.given]
    if any(map(is_table, jax.tree.leaves(arguments.given()))):
        readings.append(lambda: arguments.given(lambda entry: as_array(entry) if is_series(entry) else entry))
        readings.append(lambda: arguments.given(as_array))
    errors = []
    for reading in readings:
        try:
            return fun(parameters, *keys, *reading())
        except Exception as error:
            errors.append(error)
    if is_untraceable(errors[0]):
        raise TypeError(
            f"JAX cannot trace {name} ({type(errors[0]).__name__}). Write it with jax.numpy, "
            "or call it as plain Python: pass jit=False, or --no-jit on the command line."
        ) from errors[0]
    if keys and isinstance(errors[0], TypeError) and "positional argument" in str(errors[0]):
        raise TypeError(f"with noisy=True a compiled objective is called as fun(x, key, *args): {errors[0]}")
    raise errors[0]
