"""The test of recursive differential grouping (Sun and others, 2018 and 2019), and when it is skipped.

Sets A and B interact if moving A changes the objective by another amount once B has moved. All variables
start at the lower corner of the box. Those of A move to their upper bounds, and those of B to the middle.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.state import Budget
from jaxcc.problem.numerics import eps_of

OPTIONAL_LEAST_BUDGET = 500  # Evaluations a variable, for optional tests to run. They can take 35.
_OPTIONAL_MOST_VARIABLES = 5000  # Tests evaluate whole points, so their time grows as D^2.


def interact(four: Array, dim: int) -> Array:
    """Whether the two differences differ by more than rounding. Values that are not finite prove nothing.

    `four` stacks the values at the corner, with A moved, with B moved, and with both moved.
    """
    corner, with_a, with_b, with_both = four
    difference = jnp.abs((corner - with_a) - (with_b - with_both))
    roundoff = (math.sqrt(dim) + 2) * eps_of(four) / 2
    return ~jnp.isfinite(difference) | (difference > roundoff / (1 - roundoff) * jnp.abs(four).sum(axis=0))


def is_skipped(optional: bool, dim: int, budget: Budget) -> Array:
    return optional & ((dim > _OPTIONAL_MOST_VARIABLES) | (budget.total // dim < OPTIONAL_LEAST_BUDGET))
