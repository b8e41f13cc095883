"""Along a long valley, few variables move at a time.

So when a step owes nearly all its gain to one batch's worth of variables, the next iterations probe and move
only that active set, for as long as that gains more for each evaluation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.methods.searches.descent.settings import DescentSettings
from jaxcc.parts.basics import select
from jaxcc.problem.reductions import sums

FEWEST_BATCHES = 4  # Of a gradient. With fewer, an active set saves too little.


class ActiveSet(NamedTuple):
    variables: Array
    is_on: Array
    gain_to_match: Array  # Of an iteration, to gain as much for each evaluation as the last whole one did.


def no_active_set(width: int, like: Array) -> ActiveSet:
    return ActiveSet(jnp.zeros(width, jnp.int32), is_on=jnp.array(False), gain_to_match=jnp.zeros_like(like))


def after_step(settings: DescentSettings, active: ActiveSet, parts: Array, gain: Array) -> ActiveSet:
    """`parts` has what each variable's move promised."""
    width = len(active.variables)
    largest, variables = lax.top_k(parts, width)
    in_set, in_all = sums(jnp.pad(largest, (0, len(parts) - width)), parts)
    found = ActiveSet(
        variables=variables,
        is_on=(gain > 0) & (in_set > settings.nearly_all * in_all),
        gain_to_match=gain * width / len(parts),
    )
    return select(active.is_on, active._replace(is_on=gain > active.gain_to_match), found)
