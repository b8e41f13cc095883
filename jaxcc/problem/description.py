"""All that a user says of a problem, apart from its objective."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcc.problem.arguments import Opaque
from jaxcc.problem.arrays import PyTree, Vector, is_traced
from jaxcc.problem.checks import one_of
from jaxcc.problem.constraint_values import given_rows, read_jac, split_pair, value_and_gradient
from jaxcc.problem.constraints import Constraints, is_linear, read_constraints, with_tolerance
from jaxcc.problem.packing import Packing, check_depth, opened_dataclasses, pack_start
from jaxcc.problem.polytope import Polytope, read_polytope
from jaxcc.problem.scales import Scales
from jaxcc.problem.space import Box, Space, by_name, read_space

_JACOBIAN_SIDE, _JACOBIAN_ENTRIES = 200, 2**22  # The most for its shorter side, and in all.
_MOST_EQUALITIES = 32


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

    @property
    def noise(self) -> bool | str:
        """As the user gave `noisy`."""
        return "shared" if self.shares_key else self.noisy


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Description:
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

    def split(self, returned: object) -> tuple[Any, Any]:
        """What the objective returned for one point: its value, and any that it gives for constraints."""
        returned = value_and_gradient(returned)[0] if self.jac == Opaque(True) else returned
        return split_pair(returned, given_rows(self.constraints))


def describe(space: Space, constraints: Constraints, noisy: bool | str, jac: object = None) -> Description:
    one_of("noisy", noisy, (False, True, "shared"))
    scales, dim, rows = space.scales, len(space.lower), sum(len(each.lower) for each in constraints)
    is_equality = [(each.lower == each.upper) & is_linear(each) for each in constraints]
    equalities = np.flatnonzero(np.concatenate([[], *is_equality])).tolist()
    gradient = read_jac(jac, given_rows(constraints))
    traits = Traits(
        whole=0 if scales is None or scales.whole is None else int(scales.whole.sum()),
        has_spread=scales is not None and scales.spread is not None,
        is_constrained=rows > 0,
        noisy=bool(noisy),
        shares_key=noisy == "shared",
        is_linear=rows > 0 and all(map(is_linear, constraints)),
        has_small_jacobian=0 < min(dim, rows) <= _JACOBIAN_SIDE and dim * rows <= _JACOBIAN_ENTRIES,
        equalities=tuple(equalities) if len(equalities) <= _MOST_EQUALITIES else (),
        row_lengths=() if space.packing is None else space.packing.row_lengths,
        has_jac=gradient is not None and not noisy and dim * rows <= _JACOBIAN_ENTRIES,
    )
    polytope = read_polytope(constraints, space)
    return Description(*space[:3], scales, constraints, polytope, gradient, space.packing, traits)


def has_tracers(box: Box, given: Keywords) -> bool:
    inputs = {**box._asdict(), "x0": given.x0, "spread": given.spread}
    check_depth(inputs)
    return is_traced(opened_dataclasses(inputs))


def read_description(box: Box, dtype: np.dtype, given: Keywords) -> Description:
    kinds = {"integrality": given.integrality, "log_scale": given.log_scale, "spread": given.spread}
    space = read_space(box, given.x0, dtype, kinds)
    constraints = with_tolerance(read_constraints(given.constraints, space), given.constraint_tol)
    return describe(space, constraints, given.noisy, given.jac)


def restated(own: Description, dtype: np.dtype, given: Keywords) -> Description:
    """With each setting that is given in place of its own. Constraints are added to its own."""
    scales, packing = own.scales or Scales(own.lower, own.upper), own.packing
    x0 = given.x0 if packing is None else by_name("x0", given.x0, packing)
    start, form = pack_start(x0, integers=given.integrality is not None or scales.whole is not None)
    if form is not None and packing is None:
        raise ValueError("this Problem takes vectors, so x0 must be one; for a pytree, give Problem its x0")
    if form and packing and (form.treedef, form.shapes) != (packing.treedef, packing.shapes):
        form_text = f"{packing.names}, {packing.shapes}"
        raise ValueError(f"x0 must be a vector, or have the problem's form: {form_text}")

    def chosen(name: str, otherwise: Vector | None) -> PyTree:
        value = getattr(given, name) if packing is None else by_name(name, getattr(given, name), packing)
        is_tree = not jax.tree_util.all_leaves([value])
        return otherwise if value is None else packing.pack(name, value) if packing and is_tree else value

    own_kinds = {"integrality": scales.whole, "log_scale": scales.logs, "spread": scales.spread}
    kinds = {name: chosen(name, otherwise) for name, otherwise in own_kinds.items()}
    x0 = own.x0 if start is None else start
    space = read_space(Box(own.lower, own.upper), x0, dtype, kinds)._replace(packing=packing)
    constraints = own.constraints + read_constraints(given.constraints, space)
    constraints = with_tolerance(constraints, given.constraint_tol)
    jac = own.jac.value if given.jac is None and own.jac else given.jac
    return describe(space, constraints, given.noisy or own.traits.noise, jac)
