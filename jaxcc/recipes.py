"""The named algorithms, each a few lines over the public parts."""

from collections.abc import Callable
from typing import Any

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.cycle.cooperative import cooperative
from jaxcc.parts.groupings.rdg import rdg2
from jaxcc.parts.groupings.simple import delta_grouping, random_grouping
from jaxcc.parts.optimizers.sansde import sansde
from jaxcc.parts.optimizers.shade import shade
from jaxcc.parts.schedules.sizes import record_sizes, uniform_sizes
from jaxcc.parts.searches.quasi_newton import quasi_newton
from jaxcc.parts.searches.weighting import adaptive_weighting


def _recipe(name: str, options: dict[str, Any], **parts: Any) -> Algorithm:
    if "generations" in options or "cycles" in options:
        parts = {role: part for role, part in parts.items() if role not in ("generations", "cycles")}
    return cooperative(**{"name": name, **parts, **options})


def decc_ml(**options: Any) -> Algorithm:
    """DECC-ML (Omidvar, Li, Yang and Yao, CEC 2010).

    Any keyword of `cooperative` replaces its part.

    Example:
        >>> jaxcc.decc_ml(members=30)
        Algorithm(name='decc-ml', members=30)
    """
    return _recipe(
        "decc-ml",
        options,
        grouping=random_grouping(),
        optimizer=sansde(),
        generations=1,  # Section III-A: regroup as often as possible.
        weighting=None,  # Section III-B: adaptive weighting wastes evaluations.
        sizes=uniform_sizes([5, 10, 25, 50, 100]),  # Section III-C: draw a new size when progress stops.
    )


def decc(**options: Any) -> Algorithm:
    """DECC: DECC-ML with groups of 100.

    Takes the keywords of `cooperative`.

    Example:
        >>> algorithm = jaxcc.decc(sizes=50)
    """
    return _recipe("decc", options, sizes=100, generations=1)


def decc_nw(**options: Any) -> Algorithm:
    """DECC-NW: groups of 100, with visits so long that the budget lasts 50 cycles.

    Takes the keywords of `cooperative`.

    Example:
        >>> algorithm = jaxcc.decc_nw(cycles=200)
    """
    return _recipe("decc-nw", options, sizes=100, cycles=50)


def decc_g(**options: Any) -> Algorithm:
    """DECC-G (Yang, Tang and Yao, 2008): DECC-NW with adaptive weighting.

    Takes the keywords of `cooperative`.

    Example:
        >>> algorithm = jaxcc.decc_g()
    """
    return _recipe("decc-g", options, sizes=100, cycles=50, weighting=adaptive_weighting())


def mlcc(**options: Any) -> Algorithm:
    """MLCC (Yang, Tang and Yao, CEC 2008): sizes chosen by their record.

    Takes the keywords of `cooperative`.

    Example:
        >>> algorithm = jaxcc.mlcc()
    """
    return _recipe("mlcc", options, sizes=record_sizes(), generations="size", optimizer=sansde(differences=1))


def decc_d(**options: Any) -> Algorithm:
    """DECC-D (Omidvar, Li and Yao, CEC 2010): DECC with delta grouping.

    Takes the keywords of `cooperative`.

    Example:
        >>> algorithm = jaxcc.decc_d(sizes=50)
    """
    return decc(**{"name": "decc-d", "grouping": delta_grouping(), **options})


def decc_dml(**options: Any) -> Algorithm:
    """DECC-DML (Omidvar, Li and Yao, CEC 2010): DECC-ML with delta grouping.

    Takes the keywords of `cooperative`.

    Example:
        >>> algorithm = jaxcc.decc_dml()
    """
    return decc_ml(**{"name": "decc-dml", "grouping": delta_grouping(), **options})


def shade_qn(**options: Any) -> Algorithm:
    """SHADE on learned groups, taking turns with a quasi-Newton search.

    Takes the keywords of `cooperative`.

    Example:
        >>> jaxcc.shade_qn(members=20)
        Algorithm(name='shade-qn', members=20)
    """
    return _recipe(
        "shade-qn",
        options,
        grouping=rdg2(largest=100, optional=True),  # Blocks stay whole...
        sizes=3,  # ...and all other variables go into small random groups.
        generations="size",
        optimizer=shade(),
        local_search=quasi_newton(),
        centroid=True,
        restart_after=10,
        at_once="batch",
    )


def auto(**options: Any) -> Algorithm:
    """The recommended method, now shade-qn. It may change between releases.

    Takes the keywords of `cooperative`.

    Example:
        >>> jaxcc.auto().name
        'shade-qn'
    """
    return shade_qn(**options)


RECIPES: dict[str, Callable[..., Algorithm]] = {
    "auto": auto,
    "shade-qn": shade_qn,
    "decc-ml": decc_ml,
    "decc": decc,
    "decc-nw": decc_nw,
    "decc-g": decc_g,
    "mlcc": mlcc,
    "decc-d": decc_d,
    "decc-dml": decc_dml,
}


def as_algorithm(algorithm: str | Algorithm) -> Algorithm:
    if isinstance(algorithm, Algorithm):
        return algorithm
    if not isinstance(algorithm, str):
        hint = "; call it to get one" if callable(algorithm) else ""
        raise TypeError(f"algorithm must be a name or an Algorithm, got {algorithm!r}{hint}")
    name = algorithm.lower().replace("_", "-")
    if name not in RECIPES:
        raise ValueError(f"unknown algorithm {algorithm!r}; choose from {', '.join(RECIPES)}")
    return RECIPES[name]()
