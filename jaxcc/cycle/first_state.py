"""The state in which a run starts, with nothing evaluated yet."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.compiling.kept import START_MAPS, kept_jit
from jaxcc.compiling.mode import Mode
from jaxcc.cycle.known import with_known
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.progress import budget_of, first_progress, with_reserve
from jaxcc.cycle.ranking import first_ranking
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.parts.basics import counter, int32
from jaxcc.parts.operators import uniform_in
from jaxcc.parts.protocol import cut
from jaxcc.parts.shape import Shape
from jaxcc.parts.state import Search
from jaxcc.problem.scales import anchored, box_around, encode, frozen, snap


def start(plan: Plan, key: Array, setup: Setup) -> State:
    with Mode.unchecked().entered():
        return kept_jit(_start, plan, maps=START_MAPS)(key, setup)


def state_shapes(plan: Plan, setup: Setup) -> State:
    key = jax.eval_shape(lambda: jax.random.key(0))
    return kept_jit(_start, plan, maps=START_MAPS).eval_shape(key, setup)


def _start(plan: Plan, key: Array, setup: Setup) -> State:
    population_key, run_key = jax.random.split(key)
    search = _first_search(plan.shape, population_key, setup)
    if setup.known is not None:
        search = with_known(search, setup.known)
    elif setup.x0 is None:
        search = search._replace(x=plan.stages[0].first_point(search))
    for stage in plan.stages:
        search = stage.prepared(search)

    progress = first_progress(jax.random.bits(run_key, (2,), jnp.uint32), search, setup, plan.first_size)
    if plan.shape.traits.noisy:
        progress = with_reserve(progress, plan.least_reserve)._replace(cut_stage=int32(-1))

    first, *others = (stage.init(search) for stage in plan.stages)
    memories = plan.stages[0].opened(first, budget_of(progress)), *others
    state = State(search=search, memories=memories, progress=progress, stage=int32(0), cycles=counter())
    # A part may start its memory with Python numbers; their weak types would force a second compilation.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _first_search(shape: Shape, key: Array, setup: Setup) -> Search:
    # The box and the start, in the search's units.
    lower, upper = setup.lower, setup.upper
    scales, known = setup.scales, setup.known
    x0 = setup.x0 if known is None else jnp.asarray(known.x)
    if scales is not None:
        scales = anchored(frozen(scales))
        x0 = None if x0 is None else snap(scales, encode(scales, x0))
        lower, upper = box_around(scales, x0)

    # The members, of which the first is the context vector. A lean plan draws no others.
    dim, dtype = len(lower), lower.dtype
    unit = jax.random.uniform(key, (dim, 1 if shape.is_lean else shape.members), dtype)
    population = uniform_in(unit, lower, upper)
    x = population[:, 0] if x0 is None else x0
    # A start that has its value is no member, since the members are evaluated.
    first = x if known is None else jnp.where(known.value < jnp.inf, population[:, 0], x)
    population = population.at[:, 0].set(first)

    rows = 0 if shape.is_lean else dim
    one_group = cut(jnp.arange(dim), dim)
    return Search(
        population=jnp.zeros((0, shape.members), dtype) if shape.is_lean else population,
        x=x,
        lower=lower,
        upper=upper,
        value=jnp.array(jnp.inf, dtype),
        row_values=jnp.full(shape.members, jnp.inf, dtype),
        unscored=jnp.array(True),
        groups=one_group._replace(order=one_group.order[:rows], edges=one_group.edges[:2]),
        generations=int32(1),
        links=jnp.full(rows, -1, jnp.int32),
        scales=scales,
        ranking=first_ranking(x, setup.limits, shape.traits.noisy),
        residuals=jnp.full(shape.traits.residuals, jnp.nan, dtype) if shape.traits.residuals else None,
    )
