"""Where to search: the many ways of saying it, brought to one form."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.problem import arrays
from jaxcc.problem.arrays import PyTree, as_floats, as_numpy, as_widest, is_traced, labels_of, namespace_of
from jaxcc.problem.checks import check_box, check_start
from jaxcc.problem.packing import Packing, check_depth, is_numbers, opened_dataclasses, pack_start
from jaxcc.problem.scales import Scales
from jaxcc.system.resources import check_fits

_VECTORS_TO_DESCRIBE = 12  # That reading the kinds of variable may take, and less than any search does.
_MASKS = "integrality", "log_scale"


class Space(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray | None
    packing: Packing | None
    scales: Scales | None = None


class Box(NamedTuple):
    """As the user gave it."""

    lower: PyTree = None
    upper: PyTree = None
    dim: int | None = None
    bounds: PyTree = None


def read_space(box: Box, x0: PyTree, dtype: np.dtype, kinds: dict[str, PyTree]) -> Space:
    """`kinds` has the user's integrality, log_scale and spread."""
    inputs = {"x0": x0, "lower": box.lower, "upper": box.upper, "bounds": box.bounds, **kinds}
    check_depth(inputs)
    box, is_open = _with_tables_as_sides(box), kinds["spread"] is not None
    start, packing = pack_start(x0, integers=kinds["integrality"] is not None)
    if x0 is None:
        packing = pack_start(_form_of_bounds(box))[1]
    if is_open and start is None:
        raise ValueError("spread is the scale of the search around x0, so it needs x0")
    _check_units_agree({name: each for name, each in inputs.items() if name not in _MASKS})
    # Names are matched to the keys of x0. Any other labels are read by position, and so must agree.
    has_keys = packing is not None and packing.has_names
    _check_labels_agree({name: each for name, each in inputs.items() if not (has_keys and _has_names(each))})
    if packing is not None:
        kinds = {name: by_name(name, given, packing) for name, given in kinds.items()}
    (lower, upper), dim = _flat_sides(box, packing, start, is_open), box.dim
    if dim is None and all(map(_is_one_number, (lower, upper))):
        dim = len(start) if start is not None else None if box.bounds is None else 1
    try:
        low, high = check_box(lower, upper, dim, dtype, open_ended=is_open)
        space = Space(low, high, None if start is None else check_start(start, low, high), packing)
        return space._replace(scales=_read_scales(space, kinds))
    except ValueError as error:
        index = re.search(r"(?:index |x0\[)(\d+)", str(error))
        if packing is None or index is None:
            raise
        raise ValueError(f"{error} (that entry is in {packing.describe(int(index[1]))})") from None


def _with_tables_as_sides(box: Box) -> Box:
    """Bounds with rows, whether in nested lists or in a `Bounds`, as arrays for `lower` and `upper`."""
    if hasattr(box.bounds, "lb") and box.lower is box.upper is None:
        sides = box.bounds.lb, box.bounds.ub
        return Box(*sides, box.dim) if any(map(_is_table, sides)) else box

    def as_table(side: Any) -> Any:
        has_rows = type(side) in (list, tuple) and len(side) > 1 and all(map(is_numbers, side))
        return np.array(side, float) if has_rows and len(set(map(len, side))) == 1 else side

    return box._replace(lower=as_table(box.lower), upper=as_table(box.upper))


def _form_of_bounds(box: Box) -> PyTree:
    """With no x0, bounds that have rows or keys give the points their form. Otherwise None."""

    def like(*sides: Any) -> PyTree:
        if keyed := next((side for side in sides if isinstance(side, Mapping)), None):
            return {key: like(*(x.get(key) if isinstance(x, Mapping) else x for x in sides)) for key in keyed}
        shape = np.broadcast_shapes(*map(np.shape, sides))
        check_fits(_VECTORS_TO_DESCRIBE * 8 * np.prod(shape, dtype=float), f"bounds of shape {shape}")
        return np.zeros(shape)

    def like_pair(pair: Any) -> PyTree:
        if isinstance(pair, Mapping):
            return {key: like_pair(each) for key, each in pair.items()}
        if hasattr(pair, "lb"):
            return like(pair.lb.squeeze(), pair.ub.squeeze())
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"with no x0, bounds needs a (lower, upper) pair for each key, got {pair!r}")
        return like(*pair)

    if isinstance(box.bounds, Mapping):
        return like_pair(box.bounds)
    has_form = any(_is_table(side) or isinstance(side, Mapping) for side in (box.lower, box.upper))
    return like(box.lower, box.upper) if has_form else None


def _flat_sides(box: Box, packing: Packing | None, start: Any, is_open: bool) -> tuple[Any, Any]:
    """The lower and the upper bounds, each as a number or a vector."""
    lower, upper, _, bounds = box
    if bounds is not None and (lower is not None or upper is not None):
        raise ValueError("give bounds, or lower and upper, but not both")
    if packing is not None and _has_names(bounds) and bounds.shape[1:] == (2,):
        lower, upper = (by_name("bounds", bounds.iloc[:, side], packing) for side in (0, 1))
    elif bounds is not None:
        return split_bounds(bounds, packing, start)
    if is_open:
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if packing is None or lower is None or upper is None:
        return lower, upper
    sides = {"lower": lower, "upper": upper}
    lower, upper = (packing.pack(name, by_name(name, side, packing)) for name, side in sides.items())
    return lower, upper


def _is_table(bound: object) -> bool:
    """A single column or row is more likely a mistake for a vector."""
    return isinstance(bound, np.ndarray | jax.Array) and bound.squeeze().ndim > 1


def _is_one_number(bound: object) -> bool:
    return not isinstance(bound, list | tuple) and np.ndim(as_numpy(bound)) == 0


def _has_names(given: object) -> bool:
    return any(isinstance(label, str) for label in labels_of(given) or ())


def by_name(name: str, given: Any, packing: Packing) -> Any:
    """A pandas Series with an entry for each name, as a tree like x0. A mask may leave out keys."""
    if name in _MASKS and isinstance(given, Mapping):
        return packing.with_missing_keys(given, False)
    places = packing.places_of(name, list(map(str, given.index))) if _has_names(given) else None
    return given if places is None else packing.unpack(as_floats(name, given)[places])


def _check_is_no_index(name: str, mask: Any, dim: int) -> None:
    has_one_entry = (is_numbers(mask) or hasattr(mask, "__array__")) and np.shape(mask) == (1,) != (dim,)
    if has_one_entry and np.asarray(mask).dtype != bool:
        readings = f"a mask for all {dim} variables, or the indices of some"
        advice = f"Give True for all, or an entry for each, such as np.arange({dim}) == 1"
        raise ValueError(f"{name}={np.asarray(mask).tolist()} could be {readings}. {advice}")


def _each_variable(name: str, given: object, space: Space) -> np.ndarray:
    """One number for all, one for each variable, or a tree like x0."""
    packing, dim = space.packing, len(space.lower)
    if name in _MASKS:
        _check_is_no_index(name, given, dim)
    if packing is not None and not (hasattr(given, "__array__") and np.shape(given) == (dim,)):
        return packing.pack(name, given)
    vector = as_widest(name, given)
    if vector.shape not in ((), (1,), (dim,)):
        wanted = f"one entry, or one for each of the {dim} variables"
        raise ValueError(f"{name} has shape {vector.shape}; it needs {wanted}")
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


def split_bounds(bounds: PyTree, packing: Packing | None, start: Any = None) -> tuple[Any, Any]:
    """Lower and upper bounds from a `Bounds`, one pair a variable, or a tree of pairs."""
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    if hasattr(bounds, "lb"):
        lower, upper = (as_floats("bounds", side) for side in (bounds.lb, bounds.ub))
        if lower.size == 1:
            return lower.item(), upper.item()
    elif is_traced(bounds):
        if packing is not None:
            return packing.pack_pairs(bounds, start)
        if (pairs := as_widest("bounds", bounds)).shape[1:] != (2,):
            raise ValueError(f"bounds must hold one (lower, upper) pair a variable, got shape {pairs.shape}")
        lower, upper = pairs.T
    else:
        if isinstance(bounds, Mapping) and packing is None:
            raise ValueError("bounds with keys need an x0 with the same keys")
        if hasattr(bounds, "shape"):  # A view may stand for more numbers than fit.
            check_fits(_VECTORS_TO_DESCRIBE * 8 * np.size(bounds), f"bounds of shape {bounds.shape}")
        try:
            pairs = np.array(arrays.unmasked("bounds", as_numpy(bounds)), dtype=object)
        except ValueError:
            pairs = np.array(None)
        if packing is not None and pairs.shape != (packing.size, 2):
            return packing.pack_pairs(bounds, start)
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
        if all(isinstance(label, int) for label in index) and not arrays.are_in_order(index):
            fault = (
                f"{name} could be read in the order of its rows, or of its index, which starts {index[:3]}"
            )
            raise ValueError(
                f"{fault}. Pass {name}.to_numpy() for the first, or .sort_index() for the second"
            )
        first = next(iter(labels))
        if index != labels[first] and set(index) & set(labels[first]):
            fault = f"{name} and {first} have different labels, or the same in another order"
            raise ValueError(f"{fault}; line them up, as with {name}.reindex({first}.index)")
