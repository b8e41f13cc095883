"""Calling a user's JAX functions at one point, with their mistakes explained."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arguments import Arguments
from jaxcc.problem.arrays import Function, as_jax, as_numpy, is_pandas, is_tensor
from jaxcc.problem.description import Description
from jaxcc.problem.packing import in_form
from jaxcc.problem.residuals import as_residuals, check_count, sum_of_squares
from jaxcc.problem.returned import Returned, check_one_number
from jaxcc.problem.uncompilable import Uncompilable, is_untraceable, untraceable


@dataclasses.dataclass(frozen=True)
class Caller:
    description: Description
    arguments: Arguments  # With the data that the functions are to get.

    def value(self, fun: Function, x: Array, key: Array | None = None) -> Returned:
        """What the objective returns, with its value as one number of the dtype of `x`."""
        returned = self.description.split(self.returned("the objective", fun, x, key))
        if count := self.description.traits.residuals:
            residuals = jnp.asarray(as_residuals(returned.value), x.dtype)
            check_count(len(residuals), count)
            return returned._replace(value=sum_of_squares(residuals), residuals=residuals)
        check_one_number(returned.value)
        return returned._replace(value=jnp.asarray(as_numpy(returned.value), x.dtype).reshape(()))

    def returned(self, name: str, fun: Function, x: Array, key: Array | None = None) -> object:
        parameters = in_form(self.description.packing, x)
        keys = () if key is None else (key,)
        # It may use a table by its own methods, or as an array. Convert none, all but frames, then all.
        has_tables = any(map(_is_table, jax.tree.leaves(self.arguments.given())))
        errors = []
        for is_converted in (_is_nothing, _is_column, _is_table) if has_tables else (_is_nothing,):
            try:
                arguments = self.arguments.given(functools.partial(_converted, is_converted, x.dtype))
                return fun(parameters, *keys, *arguments)
            except Exception as error:
                errors.append(error)
        first = errors[0]
        if is_untraceable(first):
            raise untraceable(name, first) from first
        if keys and isinstance(first, TypeError) and "positional argument" in str(first):
            fault = "with noisy=True a compiled objective is called as fun(x, key, *args)"
            raise Uncompilable(fault, f"This one is not: {first}")
        raise first


def _converted(is_converted: Callable[[object], bool], dtype: np.dtype, constant: object) -> object:
    return as_jax("a table in args", constant, dtype) if is_converted(constant) else constant


def _is_table(constant: object) -> bool:
    return is_pandas(constant) or is_tensor(constant)


def _is_column(constant: object) -> bool:
    return _is_table(constant) and not hasattr(constant, "columns")


def _is_nothing(constant: object) -> bool:
    return False
