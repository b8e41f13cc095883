"""What the links between variables say of blocks: groups that are small enough to learn a covariance."""

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.cooperative.groupings.interaction import OPTIONAL_LEAST_BUDGET
from jaxcc.parts.state import Budget
from jaxcc.problem.indexing import take, totals_at

WIDEST_BLOCK = 128  # The most variables that one covariance serves.
_LARGEST = 2 * WIDEST_BLOCK  # A group up to this size is cut in two. A larger one is no block.
_MOST_VARIABLES = 5000  # With more, blocks are not sought.
_FEWEST_ROUNDS = 1000  # In the budget. The tests can take 100, and each block takes as many again.


def has_blocks(dim: int) -> bool:
    """With fewer variables, one covariance serves them all."""
    return WIDEST_BLOCK < dim <= _MOST_VARIABLES


def is_affordable(dim: int, rows: int, evals: Array | int) -> Array | bool:
    """Whether this budget has room to find blocks and search them."""
    return evals >= max(OPTIONAL_LEAST_BUDGET * dim, _FEWEST_ROUNDS * rows)


def sizes_of(links: Array) -> Array:
    """Of each variable's group."""
    return take(totals_at(len(links) + 1, links + 1, 1), links + 1)


def is_in_block(links: Array) -> Array:
    return (links >= 0) & (sizes_of(links) <= min(_LARGEST, len(links) - 1))


def is_divided(links: Array, rows: int, budget: Budget) -> Array:
    """Whether the tests have found every variable to be separable, or in a block."""
    if not has_blocks(len(links)):
        return jnp.array(False)
    return (is_in_block(links) | (links < 0)).all() & is_affordable(len(links), rows, budget.total)
