"""The descent: quasi-Newton steps from the context vector, by differences or with the user's `jac`.

An iteration takes a gradient (`probes.py`), turns it into a direction (`model.py`), and searches along that
(`line_search.py`). The first has wide probes, and so solves a separable bowl at once. When a step fails, the
probes become two-sided, and then shorter. When those fail too, it has converged.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.searches.descent import active_set
from jaxcc.methods.searches.descent import model as models
from jaxcc.methods.searches.descent.active_set import ActiveSet
from jaxcc.methods.searches.descent.line_search import USEFUL_POINTS, Line, LineRules, line_from
from jaxcc.methods.searches.descent.model import Model
from jaxcc.methods.searches.descent.probes import UNKNOWN, Gradient, Prober, Probing
from jaxcc.methods.searches.descent.protocol import LineSearch, Outset, Reached
from jaxcc.methods.searches.descent.settings import DescentSettings
from jaxcc.methods.searches.links import has_blocks, is_in_block
from jaxcc.parts.basics import counter, int32, select
from jaxcc.parts.batches import Batch, Batches, Sloped, of_one_width
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Asked, gain_of
from jaxcc.parts.state import Budget, Search, Told, ask_context, outer_box
from jaxcc.problem.indexing import iota, take
from jaxcc.problem.numerics import eps_of, or_one

_MOST_FAILURES = 3  # In a row.
_LINE_POINTS = 2  # That a line search usually takes.
_FEWEST_SLICES = 16  # A slice of the wide probes has at most the budget over this many variables.
_WHOLE_STEP = 0.5  # If less of the step to the parabolas' least is best, the variables are strongly coupled.


class DescentMemory(NamedTuple):
    notes: Gradient
    probing: Probing
    line: Line  # Under way, or else the last. Its slopes are unknown if they must not be learned from.
    model: Model
    reach: Array  # Of wide probes. 0 once they are over.
    swept: Array  # The variables that they have covered, in earlier iterations.
    slice_size: Array  # The most that they cover in one.
    failures: Array
    last_gain: Array
    end_value: Array  # Of the context vector, after its last iteration.
    evals: Array  # Its own, in all descents.
    last_eval: Array  # What that count may reach within the budget.
    uses_jac: Array | None  # In this iteration.
    active: ActiveSet | None

    @property
    def evals_left(self) -> Array:
        return self.last_eval - self.evals


@dataclasses.dataclass(frozen=True)
class Descent(Method):
    settings: DescentSettings = dataclasses.field(default_factory=DescentSettings)

    @property
    def _is_whole(self) -> bool:
        """With `jac` each point pays for an update, so a matrix must be no larger than the pairs."""
        return self.shape.dim <= (
            self.settings.pairs if self.shape.traits.has_jac else self.settings.whole_up_to
        )

    @property
    def _prober(self) -> Prober:
        return Prober(self.shape)

    @property
    def iteration_evals(self) -> int:
        """About so many."""
        probes = 0 if self.shape.traits.has_jac else self.shape.filled(self.shape.dim)
        return probes + self.shape.filled(_LINE_POINTS)

    def init(self, search: Search) -> DescentMemory:
        x, units, zero = search.x, search.units, jnp.zeros_like(search.value)
        unknown, has_jac = jnp.full_like(x, UNKNOWN), self.shape.traits.has_jac
        can_focus = self.shape.dim >= active_set.FEWEST_BATCHES * self.shape.rows
        return DescentMemory(
            notes=Gradient(units=units, lengths=units, origin=x, slopes=unknown, bends=jnp.zeros_like(x)),
            probing=Probing(done=int32(0), wanted=int32(0), sides=int32(1), first_value=zero, value=zero),
            line=line_from(x, zero, unknown, x, zero, zero),
            model=models.first_model(units, None if self._is_whole else self.settings.pairs),
            reach=zero + (0 if has_jac else self.settings.reach),
            swept=int32(0),
            slice_size=int32(len(x)),
            failures=int32(_MOST_FAILURES),
            last_gain=zero,
            end_value=zero + jnp.inf,
            evals=counter(),
            last_eval=counter(),
            uses_jac=search.trusts_jac,
            active=active_set.no_active_set(self._prober.width, zero)
            if can_focus and not (has_jac or self._is_whole)
            else None,
        )

    def begin(self, search: Search, memory: DescentMemory, key: Array, budget: Budget) -> Told[DescentMemory]:
        """One that has converged tries once more."""
        evals_left = budget.total - budget.spent
        slice_size = self._slice_size(budget)
        has_room_for_wide = evals_left >= 2 * slice_size + _LINE_POINTS
        memory = memory._replace(
            last_eval=memory.evals + evals_left,
            reach=jnp.where(has_room_for_wide, memory.reach, 0),
            slice_size=int32(slice_size),
            failures=jnp.minimum(memory.failures, _MOST_FAILURES - 1),
        )
        memory = select(search.value == memory.end_value, memory, self._moved(memory))
        failures = jnp.where(jnp.isfinite(search.value), memory.failures, _MOST_FAILURES)
        return search, self._next_iteration(search, memory._replace(failures=failures))

    def _slice_size(self, budget: Budget) -> Array | int:
        """With many variables and few evaluations, one step would be all that the budget allows."""
        if self._is_whole:
            return self.shape.dim
        return (budget.total // _FEWEST_SLICES).clip(self._prober.width, self.shape.dim)

    def restarted(self, search: Search, memory: DescentMemory, outset: Outset) -> Told[DescentMemory]:
        """The outset becomes the context vector."""
        # What it knows of the curvature outlasts a jump, but not a move of every variable.
        model = memory.model.forgotten(outset.is_hop & (outset.x != search.x).all())
        search = search._replace(x=outset.x, value=outset.row[0])
        memory = self._moved(memory._replace(model=model, reach=jnp.zeros_like(memory.reach)))
        return search, self._next_iteration(search, memory)

    def reached(self, search: Search, memory: DescentMemory) -> Reached:
        return Reached(search.x, search.value, has_converged=memory.failures >= _MOST_FAILURES)

    def _moved(self, memory: DescentMemory) -> DescentMemory:
        """After something else has changed the context vector."""
        unknown = jnp.full_like(memory.line.slopes, UNKNOWN)
        return memory._replace(
            notes=memory.notes._replace(slopes=unknown),
            probing=memory.probing._replace(sides=int32(1)),
            line=memory.line._replace(slopes=unknown),
            failures=int32(0),
            active=memory.active and memory.active._replace(is_on=jnp.array(False)),
        )

    def _next_iteration(self, search: Search, memory: DescentMemory) -> DescentMemory:
        """At the end of the budget, it probes only as many variables as leave room for a step."""
        dim, is_wide = self.shape.dim, memory.reach > 0
        sides = jnp.where(is_wide, 2, memory.probing.sides)
        wanted = dim if memory.active is None else jnp.where(memory.active.is_on, self._prober.width, dim)
        wanted = jnp.where(is_wide, jnp.minimum(memory.slice_size, dim - memory.swept), wanted)
        affordable = (memory.evals_left - self.shape.filled(_LINE_POINTS)) // sides.astype(int)
        wanted = int32(jnp.minimum(wanted.astype(int), affordable).clip(1))
        # `jac` has given them at the end of the last line, all or none.
        has_slopes = memory.notes.slopes[0] != UNKNOWN
        probing = Probing(
            done=jnp.where(has_slopes, wanted, 0),
            wanted=wanted,
            sides=sides,
            first_value=search.value,
            value=search.value,
        )
        lengths = jnp.where(is_wide, memory.reach, self._probe_lengths(search, memory))
        return memory._replace(
            notes=memory.notes._replace(lengths=lengths, origin=search.x),
            probing=probing,
            line=memory.line._replace(tried=int32(0)),
            uses_jac=search.trusts_jac,
        )

    def _rounding(self, search: Search, memory: DescentMemory) -> Array:
        """Of a value, with what the rounding of the variables does to it."""
        return eps_of(search.x) * (abs(search.value) + memory.line.sensitivity / self.shape.dim**0.5)

    def _roughness(self, memory: DescentMemory) -> Array:
        return self.settings.roughness * memory.last_gain / self.shape.dim

    def _probe_lengths(self, search: Search, memory: DescentMemory) -> Array:
        roughness = jnp.where(memory.probing.sides > 1, self._roughness(memory), 0)
        error, bends = jnp.maximum(self._rounding(search, memory), roughness), memory.model.bends
        balanced = jnp.minimum(2 * jnp.sqrt(error / bends), self.settings.reach)
        return jnp.where((bends > 0) & (error > 0), balanced, eps_of(search.x) ** 0.5)

    # Its batches.

    def batches(self) -> Batches:
        shape, prober = self.shape, self._prober
        probes = Batch(
            size=shape.rows,
            due=functools.partial(_is_due, is_step=False, uses_jac=False),
            ask=self._ask_probes,
            tell=self._tell_probes,
            count=self._count_probes,
            leaves_box=True,
        )
        cost = shape.filled(shape.dim) / shape.together
        steps = self._steps(
            LineRules(settings=self.settings, rows=shape.together, iteration_cost=cost), False
        )
        whole = (steps, *self._batches_with_jac()) if shape.traits.has_jac else (steps,)
        return Batches(whole, of_one_width(probes, prober.width, self._probed_variables))

    def _batches_with_jac(self) -> tuple[Batch, Batch]:
        gradient = Batch(
            size=1,
            due=functools.partial(_is_due, is_step=False, uses_jac=True),
            ask=ask_context,
            tell=_tell_gradient,
            takes_slopes=True,
            leaves_box=True,
        )
        # A further point is as dear as an iteration, and so must promise as much.
        rows, cost = min(self.shape.together, USEFUL_POINTS), self.settings.worthwhile
        return gradient, self._steps(LineRules(settings=self.settings, rows=rows, iteration_cost=cost), True)

    def _steps(self, rules: LineRules, uses_jac: bool) -> Batch:
        return LineSearch(
            size=rules.rows,
            due=functools.partial(_is_due, is_step=True, uses_jac=uses_jac),
            ask=functools.partial(self._ask_steps, rules),
            tell=functools.partial(self._tell_steps, rules),
            repeats=True,
            takes_slopes=uses_jac,
            leaves_box=True,
        )

    # The gradient.

    def _probed_variables(self, search: Search, memory: DescentMemory, width: int) -> Array:
        # In the order of the groups, so that a batch moves few of the declared terms.
        places = memory.probing.done + iota(width)
        variables = take(search.groups.order, places + jnp.where(memory.reach > 0, memory.swept, 0))
        if memory.active is not None:
            variables = jnp.where(memory.active.is_on, take(memory.active.variables, places), variables)
        return jnp.where(iota(width) < self._prober.variables(memory.probing), variables, self.shape.dim)

    def _count_probes(self, search: Search, memory: DescentMemory) -> Array:
        return jnp.minimum(self._prober.count(memory.probing).astype(int), memory.evals_left).clip(1)

    def _ask_probes(self, search: Search, memory: DescentMemory, key: Array) -> Asked[DescentMemory]:
        memory = memory._replace(
            notes=memory.notes._replace(origin=search.x), probing=memory.probing._replace(value=search.value)
        )
        return memory, self._prober.points(search, memory.notes, memory.probing)

    def _tell_probes(
        self, search: Search, memory: DescentMemory, points: Array, values: Array
    ) -> Told[DescentMemory]:
        prober, probing = self._prober, memory.probing
        return search, memory._replace(
            notes=prober.told(memory.notes, probing, points, values),
            probing=probing._replace(done=probing.done + prober.variables(probing)),
            evals=memory.evals + self._count_probes(search, memory),
        )

    # The step.

    def _ask_steps(
        self, rules: LineRules, search: Search, memory: DescentMemory, key: Array
    ) -> Asked[DescentMemory]:
        memory = when(memory.line.tried == 0, functools.partial(self._with_line, search), memory)
        return memory, rules.points(memory.line)

    def _with_line(self, search: Search, memory: DescentMemory) -> DescentMemory:
        """Learn from the last step, and find the next direction."""
        settings, last = self.settings, memory.line
        units, _, x, slopes, bends = memory.notes

        # Hold the variables that were not probed, and those that press on a bound, which go onto it.
        bound = jnp.where(slopes > 0, *outer_box(search))
        presses = (_or_zero(slopes) != 0) & (abs(bound - x) <= eps_of(x) ** 0.5 * units)
        is_held = presses | (slopes == UNKNOWN)
        free_slopes = jnp.where(is_held, 0, slopes)

        change = jnp.where(is_held, 0, slopes - last.slopes * units)
        model = models.learned(settings, memory.model, (x - last.origin) / units, change)
        model = select(memory.reach > 0, models.from_parabolas(model, _or_zero(slopes), bends), model)
        is_bold = self._is_whole and not self.shape.traits.has_jac
        direction = jnp.where(is_held, 0, models.direction_of(model, free_slopes, is_bold)) * units

        longest = or_one(abs(direction / search.units).max())
        length = jnp.where(model.knows_scale, jnp.minimum(1, 1 / longest), settings.first_step / longest)
        direction = jnp.where(presses, (bound - x) / length, direction)
        line = line_from(x, memory.probing.first_value, slopes / units, direction, length, longest)
        unknown = jnp.full_like(slopes, UNKNOWN)
        return memory._replace(notes=memory.notes._replace(slopes=unknown), line=line, model=model)

    def _tell_steps(
        self, rules: LineRules, search: Search, memory: DescentMemory, points: Array, told: Array | Sloped
    ) -> Told[DescentMemory]:
        values = told.values if isinstance(told, Sloped) else told
        if isinstance(told, Sloped):
            with_slopes = _with_slopes(memory, told.slopes[jnp.argmin(values)])
            memory = select(values.min() < memory.line.best_value, with_slopes, memory)
        known = memory.line._replace(slopes=_or_zero(memory.line.slopes))
        line, goes_on = rules.told(known, outer_box(search), values)
        memory = memory._replace(
            line=line._replace(slopes=memory.line.slopes), evals=memory.evals + len(values)
        )
        return search, select(goes_on, memory, self._next_iteration(search, self._after_line(search, memory)))

    def _after_line(self, search: Search, memory: DescentMemory) -> DescentMemory:
        memory = memory._replace(end_value=search.value)
        if memory.active is not None:
            line = memory.line
            parts = abs(_or_zero(line.slopes) * (search.x - line.origin))
            active = active_set.after_step(self.settings, memory.active, parts, line.value - line.best_value)
        after = select(
            memory.line.has_gained, _after_gain(search, memory), self._after_failure(search, memory)
        )
        if memory.active is not None:  # That an active set is used up is no failure.
            is_used_up = memory.active.is_on & ~active.is_on
            after = select(is_used_up, memory, after)._replace(active=active)
        return select(memory.reach > 0, self._after_wide_step(search, memory), after)

    def _after_wide_step(self, search: Search, memory: DescentMemory) -> DescentMemory:
        """Parabolas that lead only to a much shorter step were too wide to tell the curvature here."""
        settings, line = self.settings, memory.line
        is_coupled = line.best_length < _WHOLE_STEP
        step = line.best_length * line.longest
        reach = settings.narrowing * memory.reach
        narrows = is_coupled & (step < reach) & (reach > eps_of(reach) ** (1 / 3))
        swept = memory.swept + memory.probing.wanted
        is_through = swept >= self.shape.dim
        memory = self._moved(_after_gain(search, memory))
        return memory._replace(
            model=select(is_coupled, models.coupled(settings, memory.model), memory.model),
            reach=jnp.where(is_through, jnp.where(narrows, reach, 0), memory.reach),
            swept=jnp.where(is_through, 0, swept),
        )

    def _after_failure(self, search: Search, memory: DescentMemory) -> DescentMemory:
        """With `jac` the slopes are right, so the fault lies with the model."""
        uses_jac, was_two_sided = _uses_jac(memory), memory.probing.sides > 1
        is_finest = was_two_sided & (self._roughness(memory) <= self._rounding(search, memory))
        is_last = jnp.where(uses_jac, memory.model.curvature.added == 0, is_finest)
        return memory._replace(
            probing=memory.probing._replace(sides=int32(2)),
            line=memory.line._replace(origin=jnp.full_like(search.x, UNKNOWN)),
            model=memory.model.forgotten(jnp.asarray(uses_jac)),
            failures=jnp.where(is_last, _MOST_FAILURES, memory.failures + 1),
            last_gain=memory.last_gain * jnp.where(was_two_sided, self.settings.narrowing**2, 1),
        )

    # What the portfolio is told.

    def can_pause(self, search: Search, memory: DescentMemory) -> Array:
        """Between two iterations."""
        return (memory.line.tried == 0) & ((memory.probing.done == 0) | _uses_jac(memory))

    def needs(self) -> Needs:
        return Needs(step=1)

    def opening(self, budget: Budget) -> Array | int:
        """On a smooth objective, whatever others spend before it has converged is lost.

        It is shorter where the user's batches are wider than its iterations can use. With a budget that
        calls for slices it has none, since a strategy then does better unless the variables are separable.
        """
        if self.shape.traits.has_jac:
            return budget.total // 2
        needed = self.shape.dim + _LINE_POINTS
        evals = self.settings.opening_iterations * needed**2 // self.iteration_evals
        return jnp.where(
            self._slice_size(budget) < self.shape.dim, 0, min(evals, jnp.iinfo(budget.total.dtype).max)
        )

    def expected_gain(self, memory: DescentMemory) -> Array:
        """If it went on at its last pace for as long as an opening."""
        return memory.last_gain * self.settings.opening_iterations

    def leading_share(self, search: Search, memory: DescentMemory) -> Array:
        """A strategy on blocks gains little while it learns their shapes, and then overtakes.

        A descent that has had twice the iterations that a quadratic needs is creeping, or hopping.
        """
        has_rival = has_blocks(len(search.x)) and is_in_block(search.links).any()
        iterations = self.settings.opening_iterations + 2 * self.shape.dim
        is_old = memory.evals // (self.shape.dim + _LINE_POINTS) > iterations
        has_coupled_slices = (memory.swept > 0) & ~memory.model.is_diagonal
        return jnp.where(has_rival | is_old | has_coupled_slices, 1, self.settings.leading_share)


def _or_zero(slopes: Array) -> Array:
    return jnp.where(slopes == UNKNOWN, 0, slopes)


def _uses_jac(memory: DescentMemory) -> Array | bool:
    return False if memory.uses_jac is None else memory.uses_jac


def _is_due(search: Search, memory: DescentMemory, is_step: bool, uses_jac: bool) -> Array:
    has_gradient = memory.probing.done >= memory.probing.wanted
    return (memory.failures < _MOST_FAILURES) & (has_gradient == is_step) & (_uses_jac(memory) == uses_jac)


def _with_slopes(memory: DescentMemory, slopes: Array) -> DescentMemory:
    slopes = jnp.where(jnp.isfinite(slopes).all(), slopes * memory.notes.units, UNKNOWN)
    return memory._replace(notes=memory.notes._replace(slopes=slopes))


def _tell_gradient(search: Search, memory: DescentMemory, _: Array, told: Sloped) -> Told[DescentMemory]:
    """Probes stand in for one that is not finite."""
    is_sound = jnp.isfinite(told.slopes).all()
    probing = memory.probing._replace(done=jnp.where(is_sound, memory.probing.wanted, 0))
    return search, _with_slopes(memory, told.slopes[0])._replace(probing=probing, uses_jac=is_sound)


def _after_gain(search: Search, memory: DescentMemory) -> DescentMemory:
    return memory._replace(failures=int32(0), last_gain=gain_of(memory.line.value, search.value))
