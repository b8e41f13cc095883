"""A call of the objective in a form that acts in a worker as it would in the user's process."""

import contextlib
import dataclasses
import gc
import os
import platform
import uuid
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.evaluation.calls import Answer, Call
from jaxcc.evaluation.lambdas import sendable
from jaxcc.evaluation.protocol import pickled
from jaxcc.evaluation.variables import Variable, set_variables, variables_of
from jaxcc.evaluation.workers import are_users_own, is_dask, shares_memory
from jaxcc.problem.arguments import Opaque
from jaxcc.problem.constraints import Constraint, functions_of
from jaxcc.tracing.generators import is_generator
from jaxcc.tracing.reach import may_change, reachable

_last_search: list[str] = []  # In a worker: the search for which its generators were last seeded.


def for_workers(call: Call, workers: object, x64: bool, noisy: bool) -> "Remote":
    """With all else that the objective reads, as it stands now."""
    sent = _with_constraints_to_send(call, workers)
    variables: tuple[Variable, ...] = ()
    if not shares_memory(workers):
        constraints = call.constraints if sent.constraints else ()
        with_empty = not are_users_own(workers)
        variables = variables_of(call.fun, call.args, constraints, call.jac, with_empty=with_empty)
    return Remote(call=sent, x64=x64, noisy=noisy, generators=_generators(call, noisy), variables=variables)


def _with_constraints_to_send(call: Call, workers: object) -> Call:
    """Constraints run beside the objective. Only those that cannot read what it stores may stay here."""
    alone = dataclasses.replace(call, constraints=())
    if not call.constraints or shares_memory(workers) or not pickled(alone) or pickled(call):
        return call
    objective = call.fun, call.args
    shares_state = may_change(objective, functions_of(call.constraints))
    if is_dask(workers) and (not shares_state or getattr(call.fun, "__module__", None) == "__main__"):
        return call  # Its own pickle keeps together the globals of all that it sends by value.
    if are_users_own(workers) and not shares_state:
        return alone  # Its workers may be unable to import the constraints' module.

    def by_code(constraint: Constraint) -> Constraint:
        rule = constraint.rule
        if isinstance(rule, Opaque):
            rule = Opaque(sendable(rule.value, objective))
        return constraint._replace(rule=rule, jac=None)

    together = dataclasses.replace(call, constraints=tuple(map(by_code, call.constraints)))
    if pickled(together):
        return together
    if shares_state:
        raise ValueError(
            "a constraint may read what the objective stores, but holds something that cannot be pickled "
            "for the workers. Define it with def at the top level of a module"
        )
    return alone


def _generators(call: Call, noisy: bool) -> tuple[object, ...]:
    """Without noise, a generator deeper down may be there to make the same data in every process."""
    given = [each for each in call.args if is_generator(each) or isinstance(each, np.random.Generator)]
    found = reachable(call.fun, call.args) if noisy else reachable(*given)
    return tuple(each for each in found if is_generator(each) and pickled(each))


def _seed_afresh(generators: Iterable[Any]) -> None:
    for generator in generators:
        # Some have no state to set. One that fails here is no worse off than it was.
        with contextlib.suppress(Exception):
            if isinstance(generator, np.random.BitGenerator):
                generator.state = type(generator)().state
            else:
                generator.seed()


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@dataclasses.dataclass(frozen=True)
class Remote:
    """A call that keeps the user's precision wherever it runs, and whose copies draw different numbers."""

    call: Call
    x64: bool
    noisy: bool
    generators: tuple[object, ...]  # Those that are copied with the call.
    variables: tuple[Variable, ...]
    home: tuple[str, int] = dataclasses.field(default_factory=_process)
    search: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, request: np.ndarray) -> float | Answer:
        if _last_search != [self.search] and self.home != _process():
            with jax.enable_x64(self.x64):
                set_variables(self.variables, self.call)
            # Every worker seeds a module's generator alike on import, or inherits it by a fork.
            _seed_afresh(filter(is_generator, gc.get_objects()) if self.noisy else self.generators)
            _last_search[:] = [self.search]
        with jax.enable_x64(self.x64):
            return self.call(request)

    def __reduce__(self) -> tuple[object, ...]:
        # Arguments are unpickled in order, so JAX arrays arrive, and modules load, in the user's mode.
        return _arrive, (_Mode(self.x64), dict(vars(self)))


class _Mode(NamedTuple):
    """Unpickling it enters that mode, until `_arrive` leaves it."""

    x64: bool

    def __reduce__(self) -> tuple[object, ...]:
        return _enter_mode, (self.x64,)


def _enter_mode(x64: bool) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    stack.enter_context(jax.enable_x64(x64))
    return stack


def _arrive(mode: contextlib.ExitStack, fields: dict[str, Any]) -> Remote:
    mode.close()
    copy = Remote(**fields)
    _seed_afresh(copy.generators)
    return copy
