"""The step of a linear model of the residuals, within a ball and a box.

    minimise  |r + J s|  where  |s / units| <= radius,  and x + s is in the box

Neither solver forms J'J, as the quadratic programme of SQP would. That squares the condition number, and
leaves an ordinary fit no digits in float32.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle.lockstep import switch_over_runs
from jaxcc.methods.searches.fit import jacobian as jacobians
from jaxcc.methods.searches.fit.jacobian import Jacobian
from jaxcc.parts.basics import int32, select
from jaxcc.problem.numerics import eps_of, or_one, times

_SMALL = 10**7  # Residuals times variables squared. Up to here, a decomposition takes milliseconds.
_FULL = 8  # A larger Jacobian is decomposed if it has over one entry in so many.
_NEWTON_STEPS = 12  # For the damping that puts a step on the ball.
_RUNG = 10  # Each damping that conjugate gradients try is so many times less than the last,
_MOST_RUNGS = 20  # so many times at most.
_SWEEPS = 4  # Their most iterations for one damping, for each variable.
_MOST_PASSES = 8  # That change which variables are held at their bounds.
_LEAST_ROOM = 0.01  # The share of the radius that is left for the others.


class Model(NamedTuple):
    """In the variables s / units. A unit of 0 holds its variable."""

    jacobian: Jacobian
    residuals: Array
    units: Array

    def product(self, step: Array) -> Array:
        return jacobians.product(self.jacobian, self.units * step)

    def pulled_back(self, residuals: Array) -> Array:
        return self.units * jacobians.transposed_product(self.jacobian, residuals)


def by_decomposition(model: Model, radius: Array) -> Array:
    """Levenberg and Marquardt's step, with the damping found as by Moré (1978)."""
    left, sizes, right = jnp.linalg.svd(
        jacobians.as_matrix(model.jacobian) * model.units, full_matrices=False
    )
    largest = or_one(sizes[0])
    is_kept = sizes > eps_of(sizes) * largest
    sizes = jnp.where(is_kept, sizes / largest, 1)
    pulls = jnp.where(is_kept, -sizes * times(model.residuals, left), 0) / (largest * radius)

    def nearer(_: int, damping: Array) -> Array:
        step = pulls / (sizes**2 + damping)
        length = jnp.linalg.norm(step)
        rate = ((step / length) ** 2 / (sizes**2 + damping)).sum()
        return damping + jnp.where(length > 1, (length - 1) / rate, 0)

    # Newton's method never passes the root, and starts where no one term is beyond the ball.
    damping = lax.fori_loop(0, _NEWTON_STEPS, nearer, (abs(pulls) - sizes**2).max(initial=0))
    return radius * times(pulls / (sizes**2 + damping), right)


class _Conjugate(NamedTuple):
    step: Array
    left: Array  # The model's residuals after it.
    direction: Array
    size: Array  # Of the gradient, squared and preconditioned.
    iterations: Array


def _damped(model: Model, diagonal: Array, damping: Array, radius: Array) -> Array:
    """The least of |r + J s|^2 + damping |s|^2 by conjugate gradients. They stop far outside the ball."""

    def turned(now: _Conjugate) -> _Conjugate:
        downhill = -model.pulled_back(now.left) - damping * now.step
        scaled = downhill / or_one(diagonal + damping)
        size = times(downhill, scaled)
        return now._replace(direction=scaled + size / or_one(now.size) * now.direction, size=size)

    def iterate(now: _Conjugate) -> _Conjugate:
        change = model.product(now.direction)
        length = now.size / or_one(times(change, change) + damping * times(now.direction, now.direction))
        step, left = now.step + length * now.direction, now.left + length * change
        return turned(now._replace(step=step, left=left, iterations=now.iterations + 1))

    zeros = jnp.zeros_like(model.units)
    first = turned(
        _Conjugate(step=zeros, left=model.residuals, direction=zeros, size=zeros[0], iterations=int32(0))
    )

    def goes_on(now: _Conjugate) -> Array:
        is_near = jnp.linalg.norm(now.step) < _RUNG * radius
        return (now.size > eps_of(zeros) * first.size) & is_near & (now.iterations < _SWEEPS * len(zeros))

    return lax.while_loop(goes_on, iterate, first).step


def by_iteration(model: Model, radius: Array) -> Array:
    """The undamped step if it lies in the ball. Otherwise the damping falls until the step leaves it."""
    diagonal = jacobians.column_norms(model.jacobian, model.units) ** 2
    ample = jnp.linalg.norm(model.pulled_back(model.residuals)) / radius

    def next_rung(steps: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rung, _, last = steps
        damping = jnp.where(rung == 0, 0, ample * jnp.asarray(_RUNG, ample.dtype) ** (1 - rung))
        return rung + 1, jnp.where(rung == 1, 0, last), _damped(model, diagonal, damping, radius)

    def goes_on(steps: tuple[Array, Array, Array]) -> Array:
        rung, _, last = steps
        is_inside = jnp.linalg.norm(last) <= radius
        return (rung == 0) | jnp.where(rung == 1, ~is_inside, is_inside & (rung < _MOST_RUNGS))

    zeros = jnp.zeros_like(model.units)
    _, inner, outer = lax.while_loop(goes_on, next_rung, (int32(0), zeros, zeros))

    # Where the line between the last two crosses the ball.
    inner, onward = inner / radius, (outer - inner) / radius
    along, squared = times(inner, onward), times(onward, onward)
    share = (jnp.sqrt(along**2 + squared * (1 - times(inner, inner)).clip(0)) - along) / or_one(squared)
    return radius * (inner + jnp.minimum(share, 1) * onward)


def _in_ball(model: Model, radius: Array) -> Array:
    residuals, dim = model.jacobian.shape
    if residuals * dim**2 <= _SMALL or dim <= _FULL**2:
        return by_decomposition(model, radius)
    if residuals * dim > len(model.jacobian.entries.rows):
        return by_iteration(model, radius)
    is_full = model.jacobian.used > residuals * dim // _FULL
    solvers = [lambda: by_iteration(model, radius), lambda: by_decomposition(model, radius)]
    return switch_over_runs([~is_full, is_full], solvers)


class _Pass(NamedTuple):
    step: Array
    is_held: Array
    has_changed: Array  # Whether other variables are held than in the last pass.
    best: Array
    least: Array  # The change in the sum of squares that the best step promises.
    passes: Array


def least_step(model: Model, radius: Array, allowed: Callable[[Array], Array], is_whole: Array) -> Array:
    """The step, in the search's units. `allowed` clips a step to the box, and rounds its whole variables.

    Each pass holds the variables that this moved, frees those that would leave their bounds, and solves for
    the rest. A whole variable is never freed.
    """
    jacobian, residuals, units = model
    size = or_one(jnp.linalg.norm(residuals))  # So that no square overflows.

    def is_pressed(step: Array, left: Array) -> Array:
        """For each variable: whether it is on a bound, and the model would take it further."""
        downhill = -jnp.sign(jacobians.transposed_product(jacobian, left / size))
        return allowed(step + downhill * (units + abs(step))) == step

    def one_pass(last: _Pass) -> _Pass:
        held = jnp.where(last.is_held, last.step, 0)
        room = jnp.sqrt(jnp.maximum(1 - ((held / units / radius) ** 2).sum(), _LEAST_ROOM**2))
        free = jnp.where(last.is_held, 0, units)
        rest = Model(jacobian, (residuals + jacobians.product(jacobian, held)) / size, free / size)
        wanted = held + free * _in_ball(rest, room * radius)
        step = allowed(jnp.where(jnp.isfinite(wanted), wanted, 0))

        change = jacobians.product(jacobian, step)
        promise = times(change / size, (2 * residuals + change) / size)
        is_held = (step != wanted) | (last.is_held & (is_whole | is_pressed(step, residuals + change)))
        best, least = select(promise < last.least, (step, promise), (last.best, last.least))
        return _Pass(
            step=step,
            is_held=is_held,
            has_changed=(is_held != last.is_held).any(),
            best=best,
            least=least,
            passes=last.passes + 1,
        )

    zeros = jnp.zeros_like(units)
    first = _Pass(
        step=zeros,
        is_held=is_pressed(zeros, residuals),
        has_changed=jnp.array(True),
        best=zeros,
        least=zeros[0] + jnp.inf,
        passes=int32(0),
    )
    return lax.while_loop(lambda now: now.has_changed & (now.passes < _MOST_PASSES), one_pass, first).best
