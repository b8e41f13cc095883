"""`AskTell`: the search, with evaluations done elsewhere."""

import copy
import dataclasses
import os
import signal
import time
from pathlib import Path
from typing import Any

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxcc.compiling.devices import host_device, on_device
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Goal
from jaxcc.drivers.evaluated import read_evaluated
from jaxcc.drivers.going_on import prepare_from, sorted_out
from jaxcc.drivers.run import as_key
from jaxcc.drivers.saved_methods import method_that_made, plan_that_made
from jaxcc.engines.hardware import choose_hardware
from jaxcc.engines.memory import check_memory
from jaxcc.engines.record import Record, holds_record
from jaxcc.engines.runs import stacked
from jaxcc.engines.starts import FreshStarts
from jaxcc.engines.stepper import Stepper, compile_ahead
from jaxcc.engines.supervise import deadline_in
from jaxcc.methods.algorithm import Algorithm, prepare
from jaxcc.methods.recipes import RECIPES, as_algorithm
from jaxcc.problem import constraint_values as row_values
from jaxcc.problem.arrays import PyTree, as_floats, as_numpy
from jaxcc.problem.bounds import Box
from jaxcc.problem.constraints import functions_of, listed, read_constraints
from jaxcc.problem.description import Description, Keywords, describe, read_description
from jaxcc.problem.dtypes import FLOAT64, float_type, mode_for
from jaxcc.problem.labels import by_position, in_row_order
from jaxcc.problem.packing import Packing, in_form, pack_start
from jaxcc.problem.residuals import batch_residuals, check_counted, sum_of_squares
from jaxcc.problem.returned import batch_values
from jaxcc.problem.scales import Scales
from jaxcc.problem.space import Space
from jaxcc.results.result import Result, in_user_form, only_run, with_status
from jaxcc.results.status import TIME_UP
from jaxcc.storage import checkpoint, format1
from jaxcc.storage.identity import Identity, algorithm_identity, check_same, space_identity
from jaxcc.storage.witness import change_at, refusal, witness_of
from jaxcc.system.files import Json
from jaxcc.system.signals import handling_signals, held


def _form(packing: Packing | None) -> list[list[int]] | None:
    return None if packing is None else [list(shape) for shape in packing.shapes]


def _saved_method(identity: Identity, algorithm: str | Algorithm | None, what: str) -> Algorithm:
    if algorithm is None and identity["algorithm"] not in RECIPES:
        raise ValueError(f"{what} was made with a custom algorithm: pass it as algorithm=")
    method = method_that_made(identity, as_algorithm(algorithm or identity["algorithm"]))
    check_same({"algorithm": identity["algorithm"]}, {"algorithm": method.name}, what)
    return method


def _saved_packing(saved: checkpoint.Saved, x0: PyTree, what: str) -> Packing | None:
    form = saved.header["form"]
    is_one_array = form and saved.header["identity"].get("form") == f"x0 {tuple(form[0])}"
    if x0 is None and is_one_array:
        x0 = np.zeros(form[0])
    packing = pack_start(x0, integers=True)[1]
    if _form(packing) != form:
        raise ValueError(f"{what} needs an x0 of the form that it had; its leaves were {form}")
    return packing


def _saved_goal(saved: checkpoint.Saved, max_evals: float | None, patience: float | None) -> Goal:
    """With the budget and the patience that are given now, if any."""
    identity = saved.header["identity"]
    ledger = {
        name.removeprefix("ledger."): rows[0]
        for name, rows in saved.arrays.items()
        if name.startswith("ledger.")
    }
    target = ledger["sign"] * ledger["target"]
    return Goal(
        max_evals=ledger["budget"] if max_evals is None else max_evals,
        count=identity["count"],
        maximize=identity["maximize"],
        target=None if np.isnan(target) else target,
        patience=ledger.get("patience.evals") if patience is None else patience,
        tol=ledger.get("patience.tol"),
    )


def _saved_description(saved: checkpoint.Saved, packing: Packing | None, constraints: object) -> Description:
    prefix = "search.scales."
    found = {
        name.removeprefix(prefix): rows[0] for name, rows in saved.arrays.items() if name.startswith(prefix)
    }
    scales = Scales(**found) if found else None
    lower, upper = (saved.arrays[f"search.{side}"][0] for side in ("lower", "upper"))
    if "bounds" in saved.arrays:
        lower, upper = saved.arrays["bounds"]
    space = Space(lower=lower, upper=upper, x0=found.get("x0"), packing=packing, scales=scales)
    identity = saved.header["identity"]
    noisy, residuals = identity.get("noisy", False), identity.get("residuals", 0)
    return describe(space, read_constraints(constraints, space), noisy, residuals=residuals)


def _checked_identity(saved: checkpoint.Saved, plan: Plan, description: Description, what: str) -> Identity:
    identity, wanted = saved.header["identity"], algorithm_identity(plan) | space_identity(description)
    ran = {name: value for name, value in identity.items() if name in wanted or name.startswith("algorithm")}
    if saved.header["format"] == 1:
        bounds = format1.digest(description.lower, description.upper)
        format1.check_same(ran, format1.algorithm_identity(plan) | {"bounds": bounds}, wanted, what)
    else:
        check_same(ran, wanted, what)
    return {name: value for name, value in identity.items() if name not in ran} | wanted


def _checked_rows(given: object, owed: np.ndarray, asked: int) -> np.ndarray:
    rows = np.atleast_1d(np.asarray(given))
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(f"rows must list the numbers of rows, as whole numbers; got {given!r}")
    if len(outside := rows[(rows < 0) | (rows >= asked)]):
        raise ValueError(f"there is no row {outside[0]}: the last ask gave rows 0 to {asked - 1}")
    numbers, counts = np.unique(rows, return_counts=True)
    if len(twice := numbers[(counts > 1) | ~np.isin(numbers, owed)]):
        advice = "Nothing was taken; `owed` lists the rows with no value"
        raise ValueError(f"row {twice[0]} is told twice. {advice}")
    return rows.astype(int)


def _length_of(values: Any) -> int | None:
    """Along the first axis. A list may be ragged, where a lone NaN stands for a point's residuals."""
    return len(values) if isinstance(values, list) else next(iter(np.shape(values)), None)


class AskTell:
    """A search that hands out batches of points and takes back their values.

    It follows the path of `minimize` with the same arguments, which mean the same here. It is in float64
    unless you ask otherwise, with no JAX flag. It can be saved, pickled or copied at any moment, and a copy
    is independent. For a fit, `residuals` is their number, since there is no function to ask.

    Examples:
        >>> search = jaxcc.AskTell("decc", lower=-5, upper=5, dim=10, max_evals=1000)
        >>> while not search.done:
        ...     search.tell(np.sum(search.ask() ** 2, axis=1))
        >>> search.result().nfev
        1000
    """

    def __init__(
        self,
        algorithm: str | Algorithm = "auto",
        lower: PyTree = None,
        upper: PyTree = None,
        dim: int | None = None,
        *,
        bounds: PyTree = None,
        x0: PyTree = None,
        max_evals: float | None = None,
        count: str = "all",
        seed: int | np.ndarray = 0,
        maximize: bool = False,
        target: float | None = None,
        dtype: DTypeLike | None = None,
        batch_size: int | None = None,
        spread: PyTree = None,
        integrality: PyTree = None,
        log_scale: PyTree = None,
        constraints: object = (),
        noisy: bool | str = False,
        time_limit: float | None = None,
        constraint_tol: ArrayLike | None = None,
        patience: float | None = None,
        tol: float | None = None,
        keep_evaluations: bool = False,
        evaluated: object = None,
        residuals: int = False,
    ) -> None:
        self._deadline = deadline_in(time_limit)
        self._is_late = False
        given = Keywords(
            x0=x0,
            integrality=integrality,
            log_scale=log_scale,
            spread=spread,
            constraints=constraints,
            noisy=noisy,
            constraint_tol=constraint_tol,
            residuals=residuals,
        )
        goal = Goal(
            max_evals=max_evals, count=count, maximize=maximize, target=target, patience=patience, tol=tol
        )
        floats = FLOAT64 if dtype is None else float_type(dtype)
        self._description = read_description(
            Box(lower=lower, upper=upper, dim=dim, bounds=bounds), floats, given
        )
        residuals = self._description.traits.residuals
        check_counted(residuals, "AskTell")
        paid_for = read_evaluated(evaluated, self._description, x0, lower, upper, bounds)
        every, usable = sorted_out(paid_for, self._description, np.asarray)
        with mode_for(floats), on_device(host_device()):
            key, method = as_key(seed), as_algorithm(algorithm)
            plan, setup = prepare_from(usable, method, self._description, goal, batch_size)
            self._record = Record(setup, 1, every, residuals) if keep_evaluations else None
            check_memory(plan, setup, None, choose_hardware(None, 1, "loop", jit=False))
            compile_ahead(plan, setup)
            self._stepper = Stepper(plan, FreshStarts(plan, key, setup).of_run(0).state, None)
        self._identity = checkpoint.run_identity(plan, setup, key, 1) | space_identity(self._description)
        self._plan = plan
        self._asked = 0  # The points of the open batch, once `ask` has given them.

    @property
    def done(self) -> bool:
        """Whether the budget, the target or `patience` has ended it, or a batch ended past the time limit."""
        return self._stepper.done or self._is_late

    @property
    def owed(self) -> np.ndarray:
        """The numbers of the rows of the last `ask` that have no value yet."""
        return self._stepper.owed() if self._asked else np.zeros(0, int)

    def ask(self) -> PyTree:
        """The next points, one a row; with a pytree `x0`, each leaf has a leading axis of points.

        The number of points may change from batch to batch. Until all have values, it returns the same ones.
        """
        if self.done:
            raise RuntimeError("the search is done: there is nothing more to ask; call result()")
        points = self._stepper.ask()
        self._asked = len(points)
        return in_form(self._description.packing, points)

    def tell(self, values: Any, constraint_values: object = None, *, rows: ArrayLike | None = None) -> None:
        """Give values for points of the last `ask`. Give NaN for a point that failed.

        However the values of a batch are divided and ordered, the run is the same. Without `rows`, a pandas
        object whose index is the numbers of the rows, in any order, is aligned by it.

        Args:
            values: Of the objective. In a fit, rows of residuals, or a list of what each point gave.
            constraint_values: A row for each point, with the values of all constraints in order. Without it,
                `tell` calls the constraints' functions. With it, a `NonlinearConstraint` may have None for
                its function, and then needs a limit for each of its values.
            rows: The numbers of the rows that the values are for. The default is all that are `owed`.
        """
        if not self._asked:
            raise RuntimeError("tell needs points to answer: call ask first")
        owed = self.owed
        told = owed if rows is None else _checked_rows(rows, owed, self._asked)
        if rows is not None and np.ndim(rows) == 0:
            values, constraint_values = [values], None if constraint_values is None else [constraint_values]
        if rows is not None or len(owed) < self._asked:
            if rows is None and _length_of(values) == self._asked:
                raise ValueError(f"some rows have been told already: give only the {len(owed)} that are owed")
            values = by_position("the values", values, told)
            constraint_values = by_position("constraint_values", constraint_values, told)
        count = self._description.traits.residuals
        residuals = batch_residuals(values, len(told), count) if count else None
        checked = batch_values(values, len(told)) if residuals is None else sum_of_squares(residuals)
        if len(told) == 0:
            return
        if self._description.constraints or constraint_values is not None:
            checked = np.column_stack([checked, self._constraint_rows(constraint_values, told)])
        if residuals is not None:
            checked = np.column_stack([checked, residuals])
        self._asked = 0 if len(told) == len(owed) else self._asked
        points = None if self._record is None else self._stepper.ask(is_only_read=True)
        with handling_signals((signal.SIGINT,)), held:
            if self._record is not None and points is not None:
                self._record.add(0, points[told], checked, told, not self._stepper.is_partly_told)
            self._stepper.tell(checked, told)
        self._is_late = not self._asked and time.monotonic() >= self._deadline

    def __getstate__(self) -> dict[str, Any]:
        # Another process has another clock, so a copy gets the time that is left.
        return vars(self) | {
            "_stepper": copy.copy(self._stepper),
            "_record": copy.copy(self._record),
            "_deadline": self._deadline - time.monotonic(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _deadline=state["_deadline"] + time.monotonic())

    def _constraint_rows(self, given: object, rows: np.ndarray) -> np.ndarray:
        constraints = self._description.constraints
        if given is None:
            row_values.check_all_have_functions(constraints)
            return self._constraints_at(self._stepper.ask()[rows])
        given = as_numpy(in_row_order("constraint_values", given))
        row_values.check_given_values(constraints, np.asarray(given), len(rows))
        return as_floats("constraint_values", given)

    def _constraints_at(self, points: np.ndarray) -> np.ndarray:
        return row_values.values_at(self._description.constraints, points, self._description.packing)

    def _check_constraints(self, what: str) -> None:
        """Against their saved values. Those of the objective are the user's to vouch for."""
        functions = functions_of(self._description.constraints)
        if not (functions and all(functions) and (witness := witness_of(self._stepper.so_far()))):
            return

        def values_at(points: np.ndarray) -> np.ndarray:
            return np.column_stack([np.full(len(points), witness.values[0]), self._constraints_at(points)])

        if change := change_at(witness, values_at, self._description):
            x = in_form(self._description.packing, witness.x)
            raise refusal(what, change, x, "make a new AskTell, with that point as x0")

    def result(self) -> Result:
        """The result so far."""
        results = stacked([self._stepper.result()])
        results = with_status(results, TIME_UP) if self._is_late else results
        if self._record is not None:
            evaluations = self._record.evaluations(copied=self._stepper.is_partly_told)
            results = dataclasses.replace(results, evaluations=evaluations)
        return in_user_form(only_run(results), self._description)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, at any moment: between an `ask` and its `tell`, too."""
        stepper, description = self._stepper, self._description
        snapshot = checkpoint.Snapshot(
            engine="stepwise",
            states=stacked([stepper.state()]),
            pending=[stepper.pending()],
            calls=[] if self._record is None else [self._record.arrays(0)],
        )
        # With scales, the state holds another box than the user's.
        arrays = {"bounds": np.stack([description.lower, description.upper])} if description.scales else {}
        extra: Json = {
            "form": _form(description.packing),
            "batch_size": self._plan.shape.batch_size,
            "asked": bool(self._asked),
        }
        checkpoint.save(Path(path), self._identity, self._plan, snapshot, arrays, **extra)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        algorithm: str | Algorithm | None = None,
        x0: PyTree = None,
        max_evals: float | None = None,
        constraints: object = (),
        time_limit: float | None = None,
        patience: float | None = None,
    ) -> "AskTell":
        """The search as it was saved.

        Args:
            path: What `save` wrote.
            algorithm: Needed unless the search ran a named algorithm with no options.
            x0: Needed if the parameters are a pytree of several arrays. Only its form is read.
            max_evals: A larger budget to carry on with.
            constraints: Needed if the search has any. Their functions are called at the saved best point, and
                must give the values that they gave before.
            time_limit: In seconds from now. The saved search's limit is not kept.
            patience: In place of the saved search's.
        """
        saved = checkpoint.load(Path(path))
        identity, what = saved.header["identity"], f"the checkpoint {path}"
        if "asked" not in saved.header:
            raise ValueError(f"{what} was written by minimize: resume it with minimize(checkpoint=...)")
        method = _saved_method(identity, algorithm, what)
        packing = _saved_packing(saved, x0, what)
        if "constraints" in identity and not (constraints := listed(constraints)):
            raise ValueError(f"{what} was made with constraints: pass them again, as constraints=")
        goal = _saved_goal(saved, max_evals, patience)

        search = cls.__new__(cls)
        search._deadline = deadline_in(time_limit)
        search._is_late = False
        with mode_for(identity["dtype"]), on_device(host_device()):
            search._description = description = _saved_description(saved, packing, constraints)
            plan, setup = prepare(method, description, goal, saved.header.get("batch_size"))
            search._plan = plan = plan_that_made(saved, plan)
            search._identity = _checked_identity(saved, plan, description, what)
            state, pending, calls = checkpoint.restore(saved, plan, setup, 0)
            search._stepper = Stepper(plan, state, pending)
        search._record = Record(setup, 1, None, description.traits.residuals) if holds_record(calls) else None
        if search._record is not None:
            search._record.restore(0, calls)
        search._check_constraints(what)
        search._asked = 0
        if saved.header["asked"] and not search.done:
            search.ask()
        return search
