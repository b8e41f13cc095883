"""`AskTell`: the search, with evaluations done elsewhere."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcc.cycle.algorithm import Algorithm, check_setup, start
from jaxcc.drivers.minimize import in_user_form
from jaxcc.drivers.run import as_key
from jaxcc.engines.fleets import stacked
from jaxcc.engines.host import Turn
from jaxcc.engines.resources import check_memory
from jaxcc.problem.checks import resolve_dtype
from jaxcc.problem.packing import Packing, pack_start
from jaxcc.problem.problem import EVALS_PER_VARIABLE
from jaxcc.problem.space import read_space
from jaxcc.recipes import RECIPES, as_algorithm
from jaxcc.results.result import Result, only_run, result_of
from jaxcc.storage import checkpoint
from jaxcc.storage.identity import algorithm_identity, check_same, space_identity


def _form(packing: Packing | None) -> list[list[int]] | None:
    return None if packing is None else [list(shape) for shape in packing.shapes]


class AskTell:
    """A search that hands out batches of points and takes back their values.

    It follows the path of `minimize` with the same arguments, which mean the same here.

    Example:
        >>> search = jaxcc.AskTell("decc", lower=-5, upper=5, dim=10, max_evals=1000)
        >>> while not search.done:
        ...     search.tell(np.sum(search.ask() ** 2, axis=1))
        >>> search.result().nfev
        1000
    """

    def __init__(
        self,
        algorithm: str | Algorithm = "auto",
        lower: Any = None,
        upper: Any = None,
        dim: int | None = None,
        *,
        bounds: Any = None,
        x0: Any = None,
        max_evals: float | None = None,
        count: str = "all",
        seed: Any = 0,
        maximize: bool = False,
        target: float | None = None,
        dtype: Any = None,
    ) -> None:
        self._algorithm, key = as_algorithm(algorithm), as_key(seed)
        lower, upper, x0, self._packing = read_space(lower, upper, dim, bounds, x0, resolve_dtype(dtype))
        budget = EVALS_PER_VARIABLE * len(lower) if max_evals is None else max_evals
        setup = check_setup(self._algorithm, lower, upper, budget, count, x0, maximize, target)
        check_memory(self._algorithm, setup, 1, 1, jax.local_devices()[:1])
        self._identity = checkpoint.run_identity(self._algorithm, setup, key, 1) | space_identity(
            lower, upper
        )
        self._turn = Turn.of(self._algorithm, start(self._algorithm, jax.random.fold_in(key, 0), setup))
        self._asked = False

    @property
    def done(self) -> bool:
        """Whether the budget is spent or the target is reached."""
        return self._turn.done

    def ask(self) -> Any:
        """The next points, one a row; with a pytree `x0`, each leaf has a leading axis of points.

        The number of points may change from batch to batch. Until `tell`, it returns the same ones.
        """
        if self.done:
            raise RuntimeError("the search is done: there is nothing more to ask; call result()")
        points, self._asked = self._turn.ask(), True
        return points if self._packing is None else self._packing.unpack(points)

    def tell(self, values: Any) -> None:
        """Give one value for each point of the last `ask`, in order. Give NaN for a point that failed."""
        if not self._asked:
            raise RuntimeError("tell needs points to answer: call ask first")
        self._turn, self._asked = self._turn.tell(values), False

    def result(self) -> Result:
        """The result so far."""
        return in_user_form(only_run(stacked([result_of(self._algorithm, self._turn.state)])), self._packing)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, at any moment: between an `ask` and its `tell`, too."""
        states = stacked([self._turn.state])
        checkpoint.save(Path(path), self._identity, states, asked=self._asked, form=_form(self._packing))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        algorithm: str | Algorithm | None = None,
        x0: Any = None,
        max_evals: float | None = None,
    ) -> "AskTell":
        """The search as it was saved.

        Args:
            path: What `save` wrote.
            algorithm: Needed unless the search ran a named algorithm with no options.
            x0: Needed if the parameters are a pytree. Only its form is read.
            max_evals: A larger budget to carry on with.
        """
        saved = checkpoint.load(Path(path))
        identity, arrays, what = saved.header["identity"], saved.arrays, f"the checkpoint {path}"
        if "asked" not in saved.header:
            raise ValueError(f"{what} was written by minimize: resume it with minimize(checkpoint=...)")
        if algorithm is None and identity["algorithm"] not in RECIPES:
            raise ValueError(f"{what} was made with a custom algorithm: pass it as algorithm=")
        search = cls.__new__(cls)
        search._algorithm = as_algorithm(algorithm or identity["algorithm"])
        ran = {name: value for name, value in identity.items() if name.startswith(("algorithm", "members"))}
        check_same(ran, algorithm_identity(search._algorithm), what)
        search._packing = pack_start(x0)[1]
        if _form(search._packing) != saved.header["form"]:
            raise ValueError(
                f"{what} needs an x0 of the form that it had; its leaves were {saved.header['form']}"
            )
        resolve_dtype(identity["dtype"])
        target = arrays["ledger.sign"][0] * arrays["ledger.target"][0]
        setup = check_setup(
            search._algorithm,
            arrays["search.lower"][0],
            arrays["search.upper"][0],
            arrays["ledger.budget"][0] if max_evals is None else max_evals,
            identity["count"],
            None,
            identity["maximize"],
            None if np.isnan(target) else target,
        )
        search._turn = Turn.of(search._algorithm, checkpoint.restore(saved, search._algorithm, setup, 0))
        search._identity, search._asked = identity, saved.header["asked"]
        return search
