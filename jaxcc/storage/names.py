"""The names in saved files. They are a format: code may be renamed, and they stay."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax

from jaxcc.cycle import progress, state, steps, stopping
from jaxcc.cycle.algorithm import Algorithm, plan_of
from jaxcc.cycle.handling import moving_box, multipliers, reevaluation, restoration, whole_steps
from jaxcc.methods import adapted_strategy, at_once, portfolio, shares, sqp, sweep
from jaxcc.parts import mirrored, protocol, quadratic, strategy
from jaxcc.parts import state as search_state
from jaxcc.parts.groupings import find_blocks, rdg, rdg_at_once, simple
from jaxcc.parts.optimizers import cma, sansde, shade
from jaxcc.parts.schedules import allocation, sizes
from jaxcc.parts.searches import (
    blocks,
    coordinates,
    evolution_strategy,
    focused_quasi_newton,
    mirrored_search,
    own,
    population,
    quasi_newton,
    refine,
    weighting,
)
from jaxcc.problem import constraints, polytope, scales, tolerances


def _fields(same: str = "", **renamed: str) -> dict[str, str]:
    """The saved name of each field. After renaming a field, list it as `new_name="saved_name"`."""
    return {name: name for name in same.split()} | renamed


# Each built-in part: its saved name, and those of its settings.
PARTS: dict[type, tuple[str, dict[str, str]]] = {
    population.ScoreMembers: ("members", _fields("every_cycle")),
    population.Centroid: ("centroid", {}),
    population.Restart: ("restart", _fields("patience")),
    rdg.FindLinks: ("links", _fields("enough optional")),
    quasi_newton.QuasiNewton: ("quasi-newton", _fields("batch_size")),
    rdg_at_once.FindLinksAtOnce: ("links-at-once", _fields("optional tests")),
    at_once.SweepAtOnce: ("rounds", _fields("at_once batch_size", sweep="visits")),
    own.OwnSearch: ("local-search", _fields("search")),
    weighting.AdaptiveWeighting: ("weighting", {}),
    refine.Refine: ("refine", _fields("optimizer")),
    sweep.Sweep: ("visits", _fields("grouping sizes optimizer allocation generations")),
    sweep.ForCycles: ("for-cycles", _fields("cycles extra_visits")),
    simple.RandomGrouping: ("random", {}),
    simple.DeltaGrouping: ("delta", {}),
    simple.FixedGroups: ("fixed", _fields("groups")),
    rdg.LearnedGrouping: ("learned", _fields("largest", tests="stage")),
    sizes.FixedSize: ("one-size", _fields("sizes")),
    sizes.UniformSizes: ("uniform", _fields("sizes")),
    sizes.RecordSizes: ("by-record", _fields("sizes")),
    cma.Cma: ("cma", _fields("largest")),
    evolution_strategy.EvolutionStrategy: ("strategy", _fields("full_up_to batch_size")),
    coordinates.CoordinateSearch: ("coordinates", _fields("batch_size")),
    blocks.BlockStrategies: ("blocks", _fields("batch_size")),
    mirrored_search.MirroredSearch: ("mirrored", _fields("batch_size")),
    focused_quasi_newton.FocusedQuasiNewton: ("quasi-newton", _fields("batch_size")),
    coordinates.CoordinateMethod: ("coordinates", _fields("batch_size")),
    find_blocks.FindBlocks: ("block-tests", _fields("batch_size")),
    shares.Selector: ("shares", _fields("names")),
    portfolio.Turn: ("turn", _fields("method number")),
    sqp.Sqp: ("sqp", _fields("batch_size")),
    adapted_strategy.AdaptedStrategy: ("adapted", _fields("plain noisy")),
    portfolio.Leftovers: ("leftovers", _fields("sizes")),
    multipliers.Multipliers: ("multipliers", _fields("rest")),
    restoration.Restoration: ("restoration", _fields("is_linear rest")),
    reevaluation.Reevaluation: ("review", _fields("rest")),
    moving_box.MovingBox: ("moving-box", {}),
    whole_steps.WholeSteps: ("whole-steps", _fields("count")),
    sansde.Sansde: ("sansde", _fields("differences carry")),
    shade.Shade: ("shade", {}),
    allocation.RoundRobin: ("round-robin", {}),
    allocation.Contribution: ("contribution", _fields("rounds")),
}

# Each record of a run's state: the saved names of its fields.
RECORDS: dict[type, dict[str, str]] = {
    state.State: _fields("search stage cycles", memories="stages", progress="ledger"),
    search_state.SearchState: _fields(
        "population x lower upper value row_values unscored groups generations links shares scales",
        ranking="referee",
    ),
    protocol.Groups: _fields("order edges total"),
    progress.Progress: _fields(
        "seed batches nfev njev spent budget trials_only sign target exhausted best kept_x kept_value "
        "marks history reserve cut_stage patience repeats"
    ),
    stopping.Patience: _fields("evals tol value violation nfev"),
    stopping.Repeats: _fields("in_batch in_a_row total refunded has_seen_all"),
    steps.Position: _fields("stage width batch cycles"),
    steps.Proposal: _fields("batch variables base points", size="count"),
    sweep.SweepMemory: _fields(
        "grouping sizes optimizer allocation notes choice widest group visits generation values value_before "
        "size_evals"
    ),
    at_once.RoundMemory: _fields("notes groups winner_values winners room parents_are_free", sweep="visits"),
    at_once.Notes: _fields("optimizer winners ranks"),
    rdg_at_once.SetsMemory: _fields("label searching low high corner_value set_values step tested"),
    search_state.Shares: _fields(
        "turn left used value_before rates evals",
        evals_owed="credits",
        least_shares="floors",
        evals_since_lead="behind",
        potentials="hopes",
    ),
    strategy.Strategy: _fields("mean shape path sigma doublings"),
    strategy.Generation: _fields("seeds values told steps"),
    cma.CmaNotes: _fields("mean shape path sigma variable", checksum="team"),
    evolution_strategy.EvolutionMemory: _fields(
        "strategy generation starts best spread idle is_over batches_left"
    ),
    coordinates.Coordinates: _fields("step target gain curvature phase"),
    coordinates.CoordinateMemory: _fields(
        "notes chunk value_before pass_value adds_up passes_left passes patience shared_hop good_hop"
    ),
    mirrored.Distribution: _fields("mean shape trends"),
    mirrored.Pace: _fields("momentum caution"),
    mirrored_search.MirroredMemory: _fields(
        "distribution pace directions starts best spread idle is_over batches_left"
    ),
    find_blocks.BlockTests: _fields("sets is_tested is_hub effects"),
    blocks.Rows: _fields("distribution block"),
    blocks.Record: _fields("size starts momentum is_over expected_gain first_spread idle spent"),
    blocks.Visit: _fields("block record evaluated value_before spread"),
    blocks.BlocksMemory: _fields("notes records visit directions"),
    scales.Scales: _fields("lower upper whole logs x0 spread log_x0"),
    search_state.Ranking: _fields("limits lowest highest multipliers penalties strays found confirmed"),
    tolerances.Limits: _fields("lower upper least_tolerance most_tolerance is_given polytope linear"),
    polytope.Polytope: _fields("matrix places lower upper centre widths normals"),
    constraints.Constraint: _fields("rule lower upper tolerance kept"),
    constraints.Sparse: _fields("rows columns entries"),
    quadratic.Hessian: _fields("scale updates added"),
    sqp.Probed: _fields("x values slopes"),
    sqp.SqpMemory: _fields(
        "here last has_last hessian multipliers weights penalties chunk failures starts is_ahead known_best"
    ),
    adapted_strategy.AdaptedMemory: _fields("strategy multipliers penalties"),
    search_state.Candidate: _fields("x value violation is_feasible stderr failure_rate"),
    multipliers.MultiplierMemory: _fields(
        "is_due is_closing last_spent windows last_merit updated_merit updated_gaps"
    ),
    restoration.RestorationMemory: _fields("x is_active steps_left retries cost last_spent"),
    reevaluation.Moments: _fields("size mean squares failed"),
    reevaluation.ReevaluationMemory: _fields(
        "candidates last_spent races_left checks_left race check winner", contests="reviews"
    ),
    whole_steps.StepsMemory: _fields("variables chunks_left last_spent gained value_before notes"),
    sizes.LastCycle: _fields("choice value"),
    sizes.Records: _fields("last records"),
    sansde.SansdeMemory: _fields("mean_rate learning"),
    sansde.Learning: _fields("generation odds tallies gain gain_times_rate rates choices"),
    shade.ShadeMemory: _fields("means oldest scales rates archive_offset"),
    rdg.LinksMemory: _fields("phase group partners rank ranges depth corner_value group_value"),
    quasi_newton.Curvature: _fields("steps changes added stiffness"),
    quasi_newton.QuasiNewtonMemory: _fields(
        "notes chunk curvature last_x last_gradient has_last last_gain value_before iterations_left "
        "allowance "
        "turn_value turn_spent end_value evaluated focus"
    ),
    quasi_newton.Focus: _fields("variables is_on gain_to_match"),
    own.OwnMemory: _fields("memory generations_left"),
    population.Stagnation: _fields("value cycles restarts"),
    refine.RefineMemory: _fields("x optimizer steps_left patience"),
    weighting.WeightingMemory: _fields(
        "target generation members group_of vector lower upper weights values trials best_before "
        "attempts successes"
    ),
}


def stage_names(algorithm: Algorithm) -> list[str]:
    methods = [
        each.method if isinstance(each, portfolio.Turn) else each for each in plan_of(algorithm).stages
    ]
    names = [PARTS[type(each)][0] for each in methods]
    return [f"first-{name}" if name in names[number + 1 :] else name for number, name in enumerate(names)]


def settings_of(part: Any) -> dict[str, Any]:
    """A built-in part's settings by their saved names.

    One that has its default is left out, so parts can grow.
    """
    saved = PARTS[type(part)][1]
    values = {field: getattr(part, field.name) for field in dataclasses.fields(part)}
    return {
        saved[field.name]: value
        for field, value in values.items()
        if value is not field.default and field.compare
    }


def leaf_names(tree: Any, prefix: str = "", stages: list[str] | None = None) -> Iterator[str]:
    """The saved name of each leaf, in JAX's order. What a user's part remembers is named by its own keys."""
    if type(tree) in RECORDS:
        for field, value in tree._asdict().items():
            name = prefix + RECORDS[type(tree)][field]
            if name == "stages" and stages:
                for stage_name, memory in zip(stages, value, strict=True):
                    yield from leaf_names(memory, f"stages.{stage_name}.")
            else:
                yield from leaf_names(value, f"{name}.")
        return
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=lambda node: type(node) in RECORDS):
        name = (prefix + jax.tree_util.keystr(path, simple=True, separator=".")).rstrip(".")
        yield from leaf_names(node, f"{name}.") if type(node) in RECORDS else [name]
