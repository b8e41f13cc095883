"""Where to search: the box, the start and the kinds of variable, read together and checked."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxcc.problem.arrays import PyTree, as_numpy, as_widest, is_traced, namespace_of, unit_of
from jaxcc.problem.bounds import (
    VECTORS_TO_DESCRIBE,
    Box,
    Sides,
    flat_sides,
    form_of_bounds,
    with_tables_as_sides,
)
from jaxcc.problem.box import check_box, check_start, refuse
from jaxcc.problem.labels import check_labels_agree, has_names
from jaxcc.problem.packing import Packing, is_numbers, pack_start
from jaxcc.problem.scales import Scales, largest_size
from jaxcc.problem.trees import check_depth, opened_dataclasses, with_missing_keys
from jaxcc.system.resources import check_fits


class Space(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray | None
    packing: Packing | None
    scales: Scales | None = None


class Kinds(NamedTuple):
    """Of the variables, as the user gave them."""

    integrality: PyTree
    log_scale: PyTree
    spread: PyTree

    def by_name(self, packing: Packing) -> "Kinds":
        """With names matched to the keys of x0. A mask may leave some out."""

        def mask(name: str, given: PyTree) -> PyTree:
            return with_missing_keys(packing.by_name(name, given), packing.numbered, default=False)

        return Kinds(
            integrality=mask("integrality", self.integrality),
            log_scale=mask("log_scale", self.log_scale),
            spread=packing.by_name("spread", self.spread),
        )


def read_space(box: Box, x0: PyTree, dtype: np.dtype, kinds: Kinds) -> Space:
    in_units = {"x0": x0, "lower": box.lower, "upper": box.upper, "bounds": box.bounds}
    inputs = in_units | kinds._asdict()
    check_depth(inputs)
    box = with_tables_as_sides(box)
    start, packing = pack_start(x0, integers=kinds.integrality is not None)
    if x0 is None:
        _, packing = pack_start(form_of_bounds(box))
    is_open = kinds.spread is not None
    if is_open and start is None:
        raise ValueError("spread is the scale of the search around x0, so it needs x0")

    _check_units_agree(in_units | {"spread": kinds.spread})
    # Names are matched to the keys of x0. Any other labels are read by position, and so must agree.
    has_keys = packing is not None and packing.has_names
    check_labels_agree({name: each for name, each in inputs.items() if not (has_keys and has_names(each))})
    kinds = kinds if packing is None else kinds.by_name(packing)

    sides = flat_sides(box, packing, start, is_open)
    dim = _implied_dim(box, sides, start)
    with _naming_the_leaf(packing):
        lower, upper = check_box(*sides, dim, dtype, open_ended=is_open)
        x0 = None if start is None else check_start(start, lower, upper)
        space = Space(lower=lower, upper=upper, x0=x0, packing=packing)
        return space._replace(scales=_read_scales(space, kinds))


def _implied_dim(box: Box, sides: Sides, start: np.ndarray | None) -> int | None:
    """Where each side is one number, the start gives it. A `Bounds` of one pair is for one variable."""
    if box.dim is not None or any(isinstance(x, list | tuple) or np.ndim(as_numpy(x)) for x in sides):
        return box.dim
    if start is not None:
        return len(start)
    return None if box.bounds is None else 1


@contextlib.contextmanager
def _naming_the_leaf(packing: Packing | None) -> Iterator[None]:
    """An index into the flat vector means little to a user who gave a tree."""
    try:
        yield
    except ValueError as error:
        index = re.search(r"(?:index |x0\[)(\d+)", str(error))
        if packing is None or index is None:
            raise
        raise ValueError(f"{error} (that entry is in {packing.describe(int(index[1]))})") from None


def _check_units_agree(inputs: Mapping[str, object]) -> None:
    """Quantities are read as plain numbers, so all that describe one variable must have one unit."""
    found: dict[tuple[object, ...], tuple[str, str]] = {}  # For a branch: an input's name, and its unit.
    for name, tree in inputs.items():
        for path, leaf in jax.tree.leaves_with_path(opened_dataclasses(tree)):
            if (unit := unit_of(leaf)) is None:
                continue
            is_side = name == "bounds" and path and isinstance(path[-1], jax.tree_util.SequenceKey)
            place = path[:-1] if is_side else path
            for depth in range(len(place) + 1):
                other, other_unit = found.get(place[:depth], (name, unit))
                if other_unit != unit:
                    raise ValueError(
                        f"{name} is in {unit}, but {other} is in {other_unit}. "
                        "jaxcc reads plain numbers: convert them to the unit that the objective expects"
                    )
            found[place] = name, unit


def _read_scales(space: Space, kinds: Kinds) -> Scales | None:
    if all(given is None for given in kinds):
        return None
    if is_traced(kinds.integrality, kinds.log_scale):
        raise ValueError("integrality and log_scale shape the search, so they cannot be traced: use NumPy")
    lower, upper = space.lower, space.upper
    check_fits(VECTORS_TO_DESCRIBE * lower.nbytes, f"a problem of {len(lower):,} variables")
    whole = _read_mask("integrality", kinds.integrality, space)
    logs = _read_mask("log_scale", kinds.log_scale, space)
    spread = None if kinds.spread is None else _each_variable("spread", kinds.spread, space)
    xp = namespace_of(lower, space.x0, spread)

    if logs is not None:
        is_tiny = lower < np.finfo(lower.dtype).tiny
        refuse(logs & is_tiny, "log_scale needs positive bounds", lower=lower, upper=upper)
    if whole is not None:
        first, last = xp.ceil(lower), xp.floor(upper)
        refuse(whole & (first > last), "no whole number lies within the bounds", lower=lower, upper=upper)
        lower, upper = xp.where(whole, first, lower), xp.where(whole, last, upper)
    scales = Scales(lower=lower, upper=upper, whole=whole, logs=logs)
    if spread is None:
        return None if whole is None and logs is None else scales
    assert space.x0 is not None
    return scales._replace(spread=_checked_spread(spread, space.x0), x0=xp.clip(space.x0, lower, upper))


def _read_mask(name: str, given: PyTree, space: Space) -> np.ndarray | None:
    """None if it marks no variable."""
    if given is None:
        return None
    dim = len(space.lower)
    has_one_entry = (is_numbers(given) or hasattr(given, "__array__")) and np.shape(given) == (1,)
    if has_one_entry and dim > 1 and np.asarray(given).dtype != bool:
        readings = f"a mask for all {dim} variables, or the indices of some"
        advice = f"Give True for all, or an entry for each, such as np.arange({dim}) == 1"
        raise ValueError(f"{name}={np.asarray(given).tolist()} could be {readings}. {advice}")
    vector = _each_variable(name, given, space)
    refuse((vector != 0) & (vector != 1), f"{name} is a mask, and must be true or false", vector)
    return vector == 1 if vector.any() else None


def _checked_spread(spread: np.ndarray, x0: np.ndarray) -> np.ndarray:
    is_sound = (spread >= 0) & (spread < largest_size(x0.dtype)) & spread.any()
    refuse(~is_sound, "spread must be positive and finite, or 0 for some variables", spread)
    rounded = spread.astype(x0.dtype)
    refuse((spread > 0) & (x0 + rounded == x0), f"spread is too small to change x0 in {x0.dtype}", rounded)
    return rounded


def _each_variable(name: str, given: PyTree, space: Space) -> np.ndarray:
    """A vector from one number for all, one for each variable, or a tree like x0."""
    packing = space.packing
    dim = len(space.lower)
    if packing is not None and not (hasattr(given, "__array__") and np.shape(given) == (dim,)):
        return packing.pack(name, given)
    vector = as_widest(name, given)
    if vector.shape not in ((), (1,), (dim,)):
        wanted = f"one entry, or one for each of the {dim} variables"
        raise ValueError(f"{name} has shape {vector.shape}; it needs {wanted}")
    if packing is not None and not is_traced(vector):
        packing.check_order_is_harmless(name, vector)
    return namespace_of(vector).broadcast_to(vector, dim)
