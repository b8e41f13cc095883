"""By how much a feasible point may break a constraint. The default follows each constraint's units."""

import warnings
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arrays import Vector, namespace_of
from jaxcc.problem.constraint_values import traced_values
from jaxcc.problem.constraints import Constraint, Constraints, is_linear
from jaxcc.problem.polytope import Polytope

MILLIONTH = 1e-6  # The default tolerance, as a share of a constraint's scale.
_THOUSANDTH = 1e-3  # The share of a variable on a log scale, where a millionth would be too strict.
_NO_SIZE = 1e20  # For a variable on a linear scale, which leaves the tolerance of its rows as it is.
_ROUNDING = 2  # Of a limit, in units of the dtype's epsilon.


class Limits(NamedTuple):
    """With an entry for each row of the constraints."""

    lower: Array
    upper: Array
    least_tolerance: Array
    most_tolerance: Array
    is_given: Array  # Whether the tolerance is the user's own, which rounding does not widen.
    polytope: Polytope | None = None
    linear: Constraints | None = None  # The constraints themselves, if all are linear.

    def tolerance(self, variation: Array) -> Array:
        """For rows whose values have been seen to vary by this much."""
        return jnp.clip(MILLIONTH * variation, self.least_tolerance, self.most_tolerance)

    def ceiling(self, logs: Vector, points: Array) -> Array:
        """The most tolerance at these points. On a log scale, a row can be tiny beside its variation."""
        sizes = jnp.where(logs, points, _NO_SIZE)
        if self.linear is None:  # Which variables a function reads is not known.
            least = sizes.min(axis=-1, keepdims=True)
            # An inequality can always be met, so it can be held to more than an equality can.
            is_strict = (self.lower < self.upper) & (least < _THOUSANDTH)
            most = least * jnp.where(is_strict, MILLIONTH, _THOUSANDTH)
        else:
            terms = jax.tree.map(abs, self.linear)
            sums = jnp.vectorize(lambda x: traced_values(terms, x, None), signature="(n)->(m)")
            most = MILLIONTH * sums(sizes)
        has_no_scale = ((self.lower == 0) | (self.upper == 0)) & ~self.is_given
        return jnp.where(has_no_scale, most, jnp.inf)


def is_lost_in_float32(constraint: Constraint) -> bool:
    """Whether a limit would become 0, or one that no value can meet."""
    floats = np.finfo(np.float32)
    sizes = abs(np.concatenate([constraint.lower, constraint.upper]))
    vanishes = (sizes > 0) & (sizes < floats.tiny)
    overflows = np.maximum(constraint.lower, -constraint.upper) > floats.max
    return bool(vanishes.any() or overflows.any())


def limits_of(constraints: Constraints, dtype: np.dtype, polytope: Polytope | None) -> Limits | None:
    if not constraints:
        return None
    xp = namespace_of(constraints)
    if dtype == np.float32 and xp is np and any(map(is_lost_in_float32, constraints)):  # Never by default.
        warnings.warn("float32 cannot hold a limit of a constraint: rescale it", RuntimeWarning, stacklevel=2)

    @np.errstate(over="ignore", under="ignore")
    def in_dtype(array: Any) -> Any:
        return array.astype(dtype if array.dtype.kind == "f" else np.int32)

    columns = [xp.stack([each.lower, each.upper, *_tolerances(each, dtype, xp)]) for each in constraints]
    lower, upper, least, most = in_dtype(xp.concatenate(columns, axis=1))
    is_given: Any = np.concatenate([np.full(len(c.lower), c.tolerance is not None) for c in constraints])
    bare = tuple(Constraint(rule=each.rule, lower=each.lower, upper=each.upper) for each in constraints)
    return Limits(
        lower=lower,
        upper=upper,
        least_tolerance=least,
        most_tolerance=most,
        is_given=is_given,
        polytope=polytope,
        linear=jax.tree.map(in_dtype, bare) if all(map(is_linear, constraints)) else None,
    )


def _tolerances(constraint: Constraint, dtype: np.dtype, xp: ModuleType) -> tuple[Vector, Vector]:
    """The least and the most, for each row."""
    if constraint.tolerance is not None:
        return constraint.tolerance, constraint.tolerance
    sizes = xp.stack([abs(constraint.lower), abs(constraint.upper)])
    # An inequality can always be met, but an equality only as far as its limit is rounded.
    rounding = _ROUNDING * float(np.finfo(dtype).eps) * sizes.min(axis=0)
    least = xp.where(constraint.upper - constraint.lower < rounding, rounding, 0)
    return least, xp.maximum(least, MILLIONTH * xp.where(sizes > 0, sizes, 1).min(axis=0).clip(max=1))
