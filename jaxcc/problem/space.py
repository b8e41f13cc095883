"""Where to search: the many ways of saying it, brought to one form."""

import itertools
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.problem import arrays
from jaxcc.problem.arrays import PyTree, as_floats, as_numpy, as_widest, is_traced, labels_of, namespace_of
from jaxcc.problem.checks import check_box, check_start, resolve_dtype, warn_of_coarse_box
from jaxcc.problem.packing import Packing, opened_dataclasses, pack_start
from jaxcc.problem.scales import Scales, warn_of_skipped_whole_numbers
from jaxcc.system.resources import check_fits

_VECTORS_TO_DESCRIBE = 12  # That reading the kinds of variable may take, and less than any search does.


class Space(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray | None
    packing: Packing | None
    warned: bool = False  # That the default dtype is too coarse.
    scales: Scales | None = None


def read_space(
    lower: Any, upper: Any, dim: int | None, bounds: Any, x0: Any, dtype: Any, *scales: Any
) -> Space:
    """`scales` are integrality, log_scale and spread. A box too fine for the default dtype gets a warning."""
    kinds = dict(itertools.zip_longest(("integrality", "log_scale", "spread"), scales))
    integrality, spread = kinds["integrality"], kinds["spread"]
    start, packing = pack_start(x0, integers=integrality is not None)
    box = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else (lower, upper)
    if tables := [side for side in box if x0 is None and _is_table(side)]:  # They give the points' form.
        packing = pack_start(np.zeros(np.broadcast_shapes(*map(np.shape, tables))))[1]
    if hasattr(bounds, "lb") and any(map(_is_table, box)) and lower is upper is None:
        (lower, upper), bounds = box, None
    given = {"x0": x0, "lower": lower, "upper": upper, "bounds": bounds, **kinds}
    _check_units_agree({"x0": x0, "lower": lower, "upper": upper, "bounds": bounds, "spread": spread})
    # Names are matched to the keys of x0. Any other labels are read by position, and so must agree.
    has_keys = packing is not None and packing.has_names
    _check_labels_agree({name: each for name, each in given.items() if not (has_keys and _has_names(each))})
    if packing is not None:
        lower, upper = by_name("lower", lower, packing), by_name("upper", upper, packing)
        kinds = {name: by_name(name, given, packing) for name, given in kinds.items()}
        if _has_names(bounds) and bounds.shape[1:] == (2,) and lower is upper is None:
            (lower, upper), bounds = (by_name("bounds", bounds.iloc[:, n], packing) for n in (0, 1)), None
    if spread is not None and start is None:
        raise ValueError("spread is the scale of the search around x0, so it needs x0")
    if bounds is not None:
        if lower is not None or upper is not None:
            raise ValueError("give bounds, or lower and upper, but not both")
        lower, upper = split_bounds(bounds, packing)
        if dim is None and start is None and np.ndim(lower) == 0:
            dim = 1
    else:
        if spread is not None:
            lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        if packing is not None and lower is not None and upper is not None:
            lower, upper = packing.pack("lower", lower), packing.pack("upper", upper)
    if dim is None and start is not None and all(_is_one_number(side) for side in (lower, upper)):
        dim = len(start)
    try:
        low, high = check_box(lower, upper, dim, resolve_dtype(dtype), open_ended=spread is not None)
        start = None if start is None else check_start(start, low, high)
        found = _read_scales(Space(low, high, start, packing), kinds)
    except ValueError as error:
        index = re.search(r"(?:index |x0\[)(\d+)", str(error))
        if packing is None or index is None:
            raise
        raise ValueError(f"{error} (that entry is in {packing.describe(int(index[1]))})") from None
    warn_of_skipped_whole_numbers(found)
    is_default = dtype is None and low.dtype == np.float32 and not is_traced(lower, upper)
    return Space(low, high, start, packing, is_default and warn_of_coarse_box(lower, upper), found)


def _is_table(bound: object) -> bool:
    """A single column or row is more likely a mistake for a vector."""
    return isinstance(bound, np.ndarray | jax.Array) and bound.squeeze().ndim > 1


def _is_one_number(bound: object) -> bool:
    return not isinstance(bound, list | tuple) and np.ndim(as_numpy(bound)) == 0


def _has_names(given: object) -> bool:
    return any(isinstance(label, str) for label in labels_of(given) or ())


def by_name(name: str, given: Any, packing: Packing) -> Any:
    """A pandas Series with an entry for each name, as a tree like x0."""
    places = packing.places_of(name, list(map(str, given.index))) if _has_names(given) else None
    return given if places is None else packing.unpack(as_floats(name, given)[places])


def _each_variable(name: str, given: object, space: Space) -> np.ndarray:
    """One number for all, one for each variable, or a tree like x0."""
    packing, dim = space.packing, len(space.lower)
    if packing is not None and not (hasattr(given, "__array__") and np.shape(given) == (dim,)):
        return packing.pack(name, given)
    vector = as_widest(name, given)
    if vector.shape not in ((), (1,), (dim,)):
        wanted = f"one entry, or one for each of the {dim} variables"
        raise ValueError(f"{name} has shape {vector.shape}; it needs {wanted}")
    if vector.shape == (1,) != (dim,) and name != "spread":
        message = f"{name} has one entry, which is taken for all {dim} variables. It is a mask, not a list of"
        warnings.warn(f"{message} indices: give an entry for each variable, or True for all", stacklevel=6)
    if packing is not None and not is_traced(vector):
        packing.check_order_is_harmless(name, vector)
    return namespace_of(vector).broadcast_to(vector, dim)


def _read_scales(space: Space, kinds: dict[str, object]) -> Scales | None:
    """What is traced cannot be checked."""
    if all(given is None for given in kinds.values()):
        return None
    if is_traced(kinds["integrality"], kinds["log_scale"]):
        raise ValueError("integrality and log_scale shape the search, so they cannot be traced: use NumPy")
    check_fits(_VECTORS_TO_DESCRIBE * space.lower.nbytes, f"a problem of {len(space.lower):,} variables")
    whole, logs, spread = (None if x is None else _each_variable(name, x, space) for name, x in kinds.items())
    xp, lower, upper = namespace_of(space.lower, space.x0, spread), space.lower, space.upper

    def refuse(where: np.ndarray, fault: str, got: np.ndarray | None = None) -> None:
        if not is_traced(where) and where.any():
            index = int(where.argmax())
            found = f"lower = {lower[index]}, upper = {upper[index]}" if got is None else f"got {got[index]}"
            raise ValueError(f"{fault} at index {index}: {found}")

    def as_mask(name: str, vector: np.ndarray | None) -> np.ndarray | None:
        if vector is None:
            return None
        refuse((vector != 0) & (vector != 1), f"{name} is a mask, and must be true or false", vector)
        return vector == 1 if vector.any() else None

    whole, logs = as_mask("integrality", whole), as_mask("log_scale", logs)
    if logs is not None:
        refuse(logs & (lower < np.finfo(lower.dtype).tiny), "log_scale needs positive bounds")
    if whole is not None:
        refuse(whole & (xp.ceil(lower) > xp.floor(upper)), "no whole number lies within the bounds")
        lower, upper = xp.where(whole, xp.ceil(lower), lower), xp.where(whole, xp.floor(upper), upper)
    if spread is None:
        return None if whole is None and logs is None else Scales(lower, upper, whole, logs)
    assert space.x0 is not None
    is_sound = (spread >= 0) & (spread < np.finfo(lower.dtype).max / 8) & spread.any()
    refuse(~is_sound, "spread must be positive and finite, or 0 for some variables", spread)
    moves, spread = spread > 0, spread.astype(lower.dtype)
    is_lost = moves & (space.x0 + spread == space.x0)
    refuse(is_lost, f"spread is too small to change x0 in {lower.dtype}", spread)
    return Scales(lower, upper, whole, logs, xp.clip(space.x0, lower, upper), spread)


def split_bounds(bounds: PyTree, packing: Packing | None) -> tuple[Any, Any]:
    """Lower and upper bounds from a `Bounds`, one pair a variable, or a tree of pairs."""
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    if hasattr(bounds, "lb"):
        lower, upper = (as_floats("bounds", side) for side in (bounds.lb, bounds.ub))
        if lower.size == 1:
            return lower.item(), upper.item()
    elif is_traced(bounds):
        if packing is not None:
            return packing.pack_pairs(bounds)
        if (pairs := as_widest("bounds", bounds)).shape[1:] != (2,):
            raise ValueError(f"bounds must hold one (lower, upper) pair a variable, got shape {pairs.shape}")
        lower, upper = pairs.T
    else:
        if isinstance(bounds, Mapping) and packing is None:
            raise ValueError("bounds with keys need an x0 with the same keys")
        try:
            pairs = np.array(arrays.unmasked("bounds", as_numpy(bounds)), dtype=object)
        except ValueError:
            pairs = np.array(None)
        if packing is not None and pairs.shape != (packing.size, 2):
            return packing.pack_pairs(bounds)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(f"bounds must hold one (lower, upper) pair a variable, got shape {pairs.shape}")
        # SciPy writes an open side as None.
        lower, upper = np.where(pairs == None, [-np.inf, np.inf], pairs).T  # noqa: E711
    if packing is not None and len(lower) == packing.size:
        for side in (lower, upper):
            packing.check_order_is_harmless("bounds", side)
    return lower, upper


def _check_units_agree(inputs: dict[str, object]) -> None:
    """Quantities are read as plain numbers, so all that describe one variable must have one unit."""
    found: dict[tuple[object, ...], tuple[str, str]] = {}
    for name, tree in inputs.items():
        for path, leaf in jax.tree.leaves_with_path(opened_dataclasses(tree)):
            if (unit := arrays.unit_of(leaf)) is not None:
                is_side = name == "bounds" and path and isinstance(path[-1], jax.tree_util.SequenceKey)
                place = path[:-1] if is_side else path
                for start in (place[:end] for end in range(len(place) + 1)):
                    if (other := found.get(start, (name, unit)))[1] != unit:
                        advice = "plain numbers: convert them to the unit that the objective expects"
                        fault = f"{name} is in {unit}, but {other[0]} is in {other[1]}"
                        raise ValueError(f"{fault}. jaxcc reads {advice}")
                found[place] = name, unit


def _check_labels_agree(inputs: dict[str, object]) -> None:
    """pandas lines objects up by label, and a vector by position."""
    labels = {name: index for name, value in inputs.items() if (index := labels_of(value)) is not None}
    for name, index in labels.items():
        if set(index) == set(range(len(index))) and index != sorted(index):
            fault = f"{name} is read in the order of its rows, not of its index"
            warnings.warn(f"{fault}; for that, use .sort_index()", stacklevel=4)
        first = next(iter(labels))
        if index != labels[first] and set(index) & set(labels[first]):
            fault = f"{name} and {first} have different labels, or the same in another order"
            raise ValueError(f"{fault}; line them up, as with {name}.reindex({first}.index)")
