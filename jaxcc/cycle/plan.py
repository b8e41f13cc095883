"""An algorithm that is bound to a problem, and the start of its runs."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.compiling.kept import START_MAPS, kept_jit
from jaxcc.compiling.options import Mode
from jaxcc.cycle.progress import first_progress, with_reserve
from jaxcc.cycle.ranking import first_ranking
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.parts.operators import uniform_in
from jaxcc.parts.protocol import cut
from jaxcc.parts.stage import Closes, Descends, Shape, Stages, counter, int32
from jaxcc.parts.state import Search
from jaxcc.problem.scales import anchored, box_around, encode, frozen, snap


@dataclasses.dataclass(frozen=True)
class Plan:
    """Finished stages. Equal plans share their compiled code."""

    name: str = dataclasses.field(compare=False)
    shape: Shape
    stages: Stages
    # Whether a run is too short to earn back the time that XLA takes to optimise its steps for a CPU.
    is_brief: bool = False

    @property
    def needs_gradients(self) -> bool:
        return any(isinstance(stage, Descends) for stage in self.stages)

    @property
    def takes_slopes(self) -> bool:
        return any(batch.takes_slopes for stage in self.stages for batch in stage.batches().whole)

    @property
    def drifts(self) -> bool:
        return any(stage.drifts for stage in self.stages)

    @property
    def least_reserve(self) -> int:
        """Under noise: for one race and one check."""
        return 2 * max(self.shape.members, *(each.points for each in self.stages if isinstance(each, Closes)))

    @property
    def has_groups_at_once(self) -> bool:
        return any((grouped := stage.batches().grouped) and grouped.slots for stage in self.stages)


def start(plan: Plan, key: Array, setup: Setup) -> State:
    with Mode.unchecked().entered():
        return kept_jit(_start, plan, maps=START_MAPS)(key, setup)


def state_shapes(plan: Plan, setup: Setup) -> State:
    key = jax.eval_shape(lambda: jax.random.key(0))
    return kept_jit(_start, plan, maps=START_MAPS).eval_shape(key, setup)


def _start(plan: Plan, key: Array, setup: Setup) -> State:
    lower, upper, scales, x0 = setup.lower, setup.upper, setup.scales, setup.x0
    if scales is not None:
        scales = anchored(frozen(scales))
        x0 = None if x0 is None else snap(scales, encode(scales, x0))
        lower, upper = box_around(scales, x0)
    dim, members, dtype = len(lower), plan.shape.members, lower.dtype
    population_key, run_key = jax.random.split(key)
    unit = jax.random.uniform(population_key, (dim, 1 if plan.shape.is_lean else members), dtype)
    population = uniform_in(unit, lower, upper)
    if x0 is not None:
        population = population.at[:, 0].set(x0)
    groups, kept = cut(jnp.arange(dim), dim), 0 if plan.shape.is_lean else dim
    x, row_values = population[:, 0], jnp.full(members, jnp.inf, dtype)
    population = population if kept else jnp.zeros((0, members), dtype)
    groups = groups._replace(order=groups.order[:kept], edges=groups.edges[:2])
    value, unscored, links = jnp.array(jnp.inf, dtype), jnp.array(True), jnp.full(kept, -1, jnp.int32)
    search = Search(population, x, lower, upper, value, row_values, unscored, groups, int32(1), links)
    search = search._replace(scales=scales, ranking=first_ranking(x, setup.limits, plan.shape.traits.noisy))
    for stage in plan.stages:
        search = stage.prepared(search)
    seed = jax.random.bits(run_key, (2,), jnp.uint32)
    progress = first_progress(seed, search, setup)
    if plan.shape.traits.noisy:
        progress = with_reserve(progress, plan.least_reserve)._replace(cut_stage=int32(-1))
    state = State(search, tuple(stage.init(search) for stage in plan.stages), progress, int32(0), counter())
    # A part may start its memory with Python numbers; their weak types would force a second compilation.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
