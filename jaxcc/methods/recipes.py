"""The named algorithms, each a few lines over the public parts."""

from collections.abc import Callable, Collection
from typing import Any

from jaxcc.cycle.algorithm import Algorithm, replanned
from jaxcc.methods.cooperative import DEFAULT_MEMBERS, cooperative, with_refinement
from jaxcc.methods.portfolio import taking_turns
from jaxcc.methods.sweep import Sweep
from jaxcc.parts.groupings.rdg import rdg2, rdg3
from jaxcc.parts.groupings.simple import delta_grouping, random_grouping
from jaxcc.parts.method import Method
from jaxcc.parts.optimizers.cma import cma
from jaxcc.parts.optimizers.sansde import sansde
from jaxcc.parts.optimizers.shade import shade
from jaxcc.parts.schedules.allocation import round_robin
from jaxcc.parts.schedules.sizes import fixed_size, record_sizes, uniform_sizes
from jaxcc.parts.searches.blocks import BlockStrategies
from jaxcc.parts.searches.coordinates import CoordinateMethod
from jaxcc.parts.searches.focused_quasi_newton import FocusedQuasiNewton
from jaxcc.parts.searches.mirrored_search import MirroredSearch
from jaxcc.parts.searches.quasi_newton import quasi_newton
from jaxcc.parts.searches.weighting import adaptive_weighting
from jaxcc.problem.checks import one_of


def _recipe(name: str, options: dict[str, Any], **parts: Any) -> Algorithm:
    if "generations" in options or "cycles" in options:
        parts = {role: part for role, part in parts.items() if role not in ("generations", "cycles")}
    return cooperative(**{"name": name, **parts, **options})


def decc_ml(**options: Any) -> Algorithm:
    """DECC-ML (Omidvar, Li, Yang and Yao, CEC 2010).

    Any keyword of `cooperative` replaces its part.

    Examples:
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

    Examples:
        >>> algorithm = jaxcc.decc(sizes=50)
    """
    return _recipe("decc", options, sizes=100, generations=1)


def decc_nw(**options: Any) -> Algorithm:
    """DECC-NW: groups of 100, with visits so long that the budget lasts 50 cycles.

    Takes the keywords of `cooperative`.

    Examples:
        >>> algorithm = jaxcc.decc_nw(cycles=200)
    """
    return _recipe("decc-nw", options, sizes=100, cycles=50)


def decc_g(**options: Any) -> Algorithm:
    """DECC-G (Yang, Tang and Yao, 2008): DECC-NW with adaptive weighting.

    Takes the keywords of `cooperative`.

    Examples:
        >>> algorithm = jaxcc.decc_g()
    """
    return _recipe("decc-g", options, sizes=100, cycles=50, weighting=adaptive_weighting())


def mlcc(**options: Any) -> Algorithm:
    """MLCC (Yang, Tang and Yao, CEC 2008): sizes chosen by their record.

    Takes the keywords of `cooperative`. Its paper does not give the generations of a visit. The default is
    the size of the group, and `generations=100` is an inferred reading that fits more of its published means.

    Examples:
        >>> algorithm = jaxcc.mlcc(generations=100, name="mlcc-100")
    """
    return _recipe("mlcc", options, sizes=record_sizes(), generations="size", optimizer=sansde(differences=1))


def decc_d(**options: Any) -> Algorithm:
    """DECC-D (Omidvar, Li and Yao, CEC 2010): DECC with delta grouping.

    Takes the keywords of `cooperative`.

    Examples:
        >>> algorithm = jaxcc.decc_d(sizes=50)
    """
    return decc(**{"name": "decc-d", "grouping": delta_grouping(), **options})


def decc_dml(**options: Any) -> Algorithm:
    """DECC-DML (Omidvar, Li and Yao, CEC 2010): DECC-ML with delta grouping.

    Takes the keywords of `cooperative`.

    Examples:
        >>> algorithm = jaxcc.decc_dml()
    """
    return decc_ml(**{"name": "decc-dml", "grouping": delta_grouping(), **options})


def cc_rdg3(**options: Any) -> Algorithm:
    """CC-RDG3 (Sun, Li, Ernst and Omidvar, CEC 2019): covariance adaptation on learned groups.

    Takes the keywords of `cooperative`.

    Examples:
        >>> jaxcc.cc_rdg3(allocation=jaxcc.contribution())
        Algorithm(name='cc-rdg3', members=50)
    """
    return _recipe("cc-rdg3", options, grouping=rdg3(largest=256), sizes=100, optimizer=cma(), generations=60)


def shade_qn(**options: Any) -> Algorithm:
    """SHADE on learned groups, taking turns with a quasi-Newton search.

    Takes the keywords of `cooperative`.

    Examples:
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


def portfolio(
    *,
    members: int = DEFAULT_MEMBERS,
    name: str = "portfolio",
    refine: Any = None,
    without: Collection[str] = (),
) -> Algorithm:
    """Four methods, which share the budget by their measured gain.

    Args:
        members: The size of the first population and, without a `batch_size`, the most points in a batch.
        name: What results call it.
        refine: As in `cooperative`.
        without: Methods to leave out: `"strategy"`, `"quasi_newton"`, `"coordinates"`, `"blocks"` or
            `"shade"`. The last is SHADE on small groups, which runs only if the first three are left out.

    Examples:
        >>> jaxcc.portfolio(without=["quasi_newton"])
        Algorithm(name='portfolio', members=50)
    """
    methods: dict[str, Method | None] = {
        "strategy": MirroredSearch(),
        "quasi_newton": FocusedQuasiNewton(),
        "coordinates": CoordinateMethod(),
        "blocks": BlockStrategies(),
        "shade": None,
    }
    for role in without:
        one_of("a method to leave out", role, methods)
    kept = {role: method for role, method in methods.items() if role not in without}
    if not kept.keys() - {"blocks"}:
        raise ValueError("keep at least one method besides blocks, which not every problem has")
    if not kept.keys() - {"blocks", "shade"}:
        kept["shade"] = Sweep(random_grouping(), fixed_size(3), shade(), round_robin(), generations=3)
    return with_refinement(taking_turns(name, members, kept), refine)


def mirrored_es(
    *, members: int = DEFAULT_MEMBERS, name: str = "mirrored-es", refine: Any = None
) -> Algorithm:
    """The portfolio's evolution strategy by itself: for wide batches, rough objectives and networks.

    It moves all variables at once, and uses only the ranks of mirrored pairs of samples. It takes the
    keywords of `portfolio`, except `without`.

    Examples:
        >>> jaxcc.mirrored_es()
        Algorithm(name='mirrored-es', members=50)
    """
    return with_refinement(taking_turns(name, members, {"strategy": MirroredSearch()}), refine)


def auto(**options: Any) -> Algorithm:
    """The recommended method, now the portfolio. It may change between releases.

    It takes the keywords of `portfolio`. With any other keyword of `cooperative`, such as `grouping`, it is
    `shade_qn` with that part. Work that `shade-qn` saved under this name carries on with `shade-qn`.

    Examples:
        >>> jaxcc.auto().name
        'portfolio'
    """
    if not options.keys() <= {"members", "name", "refine", "without"}:
        return shade_qn(**options)
    formerly = None if "without" in options else shade_qn(**options)
    return replanned(portfolio(**options), formerly=formerly)


RECIPES: dict[str, Callable[..., Algorithm]] = {
    "auto": auto,
    "portfolio": portfolio,
    "mirrored-es": mirrored_es,
    "shade-qn": shade_qn,
    "cc-rdg3": cc_rdg3,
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
    return recipe_of(algorithm)()


def recipe_of(algorithm: str) -> Callable[..., Algorithm]:
    name = algorithm.lower().replace("_", "-")
    if name not in RECIPES:
        raise ValueError(f"unknown algorithm {algorithm!r}; choose from {', '.join(RECIPES)}")
    return RECIPES[name]
