"""The index of a pandas object. It is honoured, or else it must agree with the order of the entries."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcc.problem.arrays import is_pandas


def labels_of(value: object) -> list[Any] | None:
    return list(value.index) if is_pandas(value) and hasattr(value, "index") else None


def are_in_order(labels: list[Any]) -> bool:
    """Whether labels such as 7, 8, 9 or p9, p10 ascend, or start again from 0 as joined tables do."""

    def key(label: object) -> Any:
        if not isinstance(label, str):
            return label
        return [int(piece) if n % 2 else piece for n, piece in enumerate(re.split(r"(\d+)", label))]

    try:
        pairs = list(itertools.pairwise(map(key, labels)))
        return all(a <= b for a, b in pairs) or (labels[0] == 0 and all(b in (0, a + 1) for a, b in pairs))
    except TypeError:
        return False


def in_row_order(name: str, values: Any) -> Any:
    """What was returned for a batch, with the index that pandas may have given it honoured."""
    labels = labels_of(values)
    if labels is None or are_in_order(labels):
        return values
    if set(labels) == set(range(len(labels))):
        return values.sort_index()
    advice = "Index it by the numbers of the rows, from 0, or pass an array in the order of the points"
    raise ValueError(f"the index of {name} starts {labels[:3]}, so its order is in doubt. {advice}")


def by_position(name: str, values: Any, rows: np.ndarray) -> Any:
    """What is told for some rows of a batch, less any index of pandas, which must not contradict them."""
    labels = labels_of(values)
    if labels is None:
        return values
    if labels != rows.tolist() and (set(labels) == set(rows.tolist()) or not are_in_order(labels)):
        fault = f"the index of {name} starts {labels[:3]}, and the rows start {rows[:3].tolist()}"
        raise ValueError(f"{fault}, so the order is in doubt. Pass the index as rows, or pass an array")
    return values.to_numpy()


def has_names(given: object) -> bool:
    return any(isinstance(label, str) for label in labels_of(given) or ())


def check_labels_agree(inputs: Mapping[str, object]) -> None:
    """pandas lines objects up by label, and a vector by position."""
    labels = {name: index for name, value in inputs.items() if (index := labels_of(value)) is not None}
    for name, index in labels.items():
        if all(isinstance(label, int) for label in index) and not are_in_order(index):
            raise ValueError(
                f"{name} could be read in the order of its rows, or of its index, which starts {index[:3]}. "
                f"Pass {name}.to_numpy() for the first, or .sort_index() for the second"
            )
        first = next(iter(labels))
        if index != labels[first] and set(index) & set(labels[first]):
            raise ValueError(
                f"{name} and {first} have different labels, or the same in another order; "
                f"line them up, as with {name}.reindex({first}.index)"
            )
