"""All that a user says of a problem, apart from its objective."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcc.problem.arguments import Opaque
from jaxcc.problem.arrays import PyTree, Vector, is_traced
from jaxcc.problem.bounds import Box
from jaxcc.problem.checks import one_of
from jaxcc.problem.constraints import (
    Constraints,
    count_rows,
    given_rows,
    is_linear,
    read_constraints,
    with_tolerance,
)
from jaxcc.problem.gradients import read_jac
from jaxcc.problem.packing import Packing, pack_start
from jaxcc.problem.polytope import Polytope, read_polytope
from jaxcc.problem.residuals import read_residuals
from jaxcc.problem.returned import Returned, split_returned
from jaxcc.problem.scales import Scales
from jaxcc.problem.space import Kinds, Space, read_space
from jaxcc.problem.trees import check_depth, opened_dataclasses

_JACOBIAN_SIDE = 200  # The most for the shorter side of a Jacobian that is solved with.
_JACOBIAN_ENTRIES = 2**22  # The most for any Jacobian.
_MOST_EQUALITIES = 32  # Linear ones, that the search is told of.


class Keywords(NamedTuple):
    """Those that say more about a problem than its box, as the user gave them."""

    x0: PyTree = None
    integrality: PyTree = None
    log_scale: PyTree = None
    spread: PyTree = None
    constraints: object = ()
    noisy: bool | str = False
    constraint_tol: ArrayLike | None = None
    jac: object = None
    residuals: bool | int = False

    @property
    def kinds(self) -> Kinds:
        return Kinds(integrality=self.integrality, log_scale=self.log_scale, spread=self.spread)


class Traits(NamedTuple):
    """What a problem needs beyond a search in a box."""

    whole: int = 0  # How many variables are.
    has_spread: bool = False
    is_constrained: bool = False
    noisy: bool = False
    shares_key: bool = False  # Whether all points of a batch get one key.
    is_linear: bool = False  # Whether it has constraints, and all are linear.
    has_small_jacobian: bool = False  # Whether it has constraints, and few enough to solve with.
    equalities: tuple[int, ...] = ()  # The rows that are linear equalities, if they are few.
    # If x0 has rows: each leaf's first variable, and the length of its rows or 0.
    row_lengths: tuple[tuple[int, int], ...] = ()
    has_jac: bool = False
    residuals: int = 0  # How many the objective returns, or `UNCOUNTED`. 0 if it returns its value.

    @property
    def noise(self) -> bool | str:
        """As the user gave `noisy`."""
        return "shared" if self.shares_key else self.noisy


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Description:
    """Checked, and in one form. A `Problem` holds the bounds itself, and None for them here."""

    lower: Any
    upper: Any
    x0: Vector | None
    scales: Scales | None
    constraints: Constraints
    polytope: Polytope | None
    jac: Opaque | None
    packing: Packing | None = dataclasses.field(metadata={"static": True})
    traits: Traits = dataclasses.field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def entries(self) -> int:
        """Of a point's row in a table: its value, its constraints' values and its residuals."""
        return 1 + count_rows(self.constraints) + self.traits.residuals

    def split(self, returned: object) -> Returned:
        """What the objective returned for one point."""
        return split_returned(returned, self.jac == Opaque(True), given_rows(self.constraints))


def describe(
    space: Space, constraints: Constraints, noisy: bool | str, jac: object = None, residuals: int = 0
) -> Description:
    one_of("noisy", noisy, (False, True, "shared"))
    gradient = read_jac(jac, given_rows(constraints))
    return Description(
        lower=space.lower,
        upper=space.upper,
        x0=space.x0,
        scales=space.scales,
        constraints=constraints,
        polytope=read_polytope(constraints, space),
        jac=gradient,
        packing=space.packing,
        traits=_traits(space, constraints, noisy, has_jac=gradient is not None, residuals=residuals),
    )


def with_count(description: Description, residuals: int, dim: int) -> Description:
    """Once the number of residuals is known."""
    traits = description.traits
    has_jac = traits.has_jac and dim * residuals <= _JACOBIAN_ENTRIES
    return dataclasses.replace(description, traits=traits._replace(residuals=residuals, has_jac=has_jac))


def _traits(
    space: Space, constraints: Constraints, noisy: bool | str, has_jac: bool, residuals: int
) -> Traits:
    scales = space.scales or Scales(space.lower, space.upper)
    dim = len(space.lower)
    rows = count_rows(constraints)
    jacobian_fits = dim * rows <= _JACOBIAN_ENTRIES
    is_equality = [(each.lower == each.upper) & is_linear(each) for each in constraints]
    equalities = np.flatnonzero(np.concatenate([[], *is_equality])).tolist()
    return Traits(
        whole=0 if scales.whole is None else int(scales.whole.sum()),
        has_spread=scales.spread is not None,
        is_constrained=rows > 0,
        noisy=bool(noisy),
        shares_key=noisy == "shared",
        is_linear=rows > 0 and all(map(is_linear, constraints)),
        has_small_jacobian=0 < min(dim, rows) <= _JACOBIAN_SIDE and jacobian_fits,
        equalities=tuple(equalities) if len(equalities) <= _MOST_EQUALITIES else (),
        row_lengths=() if space.packing is None else space.packing.row_lengths,
        has_jac=has_jac and not noisy and dim * max(rows, residuals) <= _JACOBIAN_ENTRIES,
        residuals=residuals,
    )


def has_tracers(box: Box, given: Keywords) -> bool:
    inputs = {**box._asdict(), "x0": given.x0, "spread": given.spread}
    check_depth(inputs)
    return is_traced(opened_dataclasses(inputs))


def read_description(box: Box, dtype: np.dtype, given: Keywords) -> Description:
    space = read_space(box, given.x0, dtype, given.kinds)
    constraints = with_tolerance(read_constraints(given.constraints, space), given.constraint_tol)
    return describe(space, constraints, given.noisy, given.jac, read_residuals(given.residuals))


def restated(own: Description, dtype: np.dtype, given: Keywords) -> Description:
    """With each setting that is given in place of its own. Constraints are added to its own."""
    scales = own.scales or Scales(own.lower, own.upper)
    x0 = _restated_start(own, given.x0, integers=given.integrality is not None or scales.whole is not None)
    kinds = _restated_kinds(scales, given.kinds, own.packing)
    space = read_space(Box(lower=own.lower, upper=own.upper), x0, dtype, kinds)._replace(packing=own.packing)
    constraints = own.constraints + read_constraints(given.constraints, space)
    constraints = with_tolerance(constraints, given.constraint_tol)
    jac = own.jac.value if given.jac is None and own.jac else given.jac
    residuals = own.traits.residuals
    if not residuals or given.residuals is not True:
        residuals = read_residuals(given.residuals) or residuals
    return describe(space, constraints, given.noisy or own.traits.noise, jac, residuals)


def _restated_start(own: Description, x0: PyTree, integers: bool) -> Vector | None:
    packing = own.packing
    start, form = pack_start(x0 if packing is None else packing.by_name("x0", x0), integers)
    if form is not None:
        if packing is None:
            advice = "for a pytree, give Problem its x0"
            raise ValueError(f"this Problem takes vectors, so x0 must be one; {advice}")
        if (form.treedef, form.shapes) != (packing.treedef, packing.shapes):
            wanted = f"{packing.names}, {packing.shapes}"
            raise ValueError(f"x0 must be a vector, or have the problem's form: {wanted}")
    return own.x0 if start is None else start


def _restated_kinds(own: Scales, given: Kinds, packing: Packing | None) -> Kinds:
    """With any trees packed, since the space is read again from vectors."""
    given = given if packing is None else given.by_name(packing)

    def chosen(name: str, value: PyTree, otherwise: Vector | None) -> PyTree:
        if value is None:
            return otherwise
        return value if packing is None or jax.tree_util.all_leaves([value]) else packing.pack(name, value)

    return Kinds(
        integrality=chosen("integrality", given.integrality, own.whole),
        log_scale=chosen("log_scale", given.log_scale, own.logs),
        spread=chosen("spread", given.spread, own.spread),
    )
