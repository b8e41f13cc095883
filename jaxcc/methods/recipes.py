"""The named algorithms, each a few lines over the public parts."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

from jaxcc.methods.algorithm import Algorithm, algorithm_of
from jaxcc.methods.cooperative.cooperative import DEFAULT_MEMBERS, cooperative
from jaxcc.methods.cooperative.groupings.rdg import rdg2, rdg3
from jaxcc.methods.cooperative.groupings.simple import delta_grouping, random_grouping
from jaxcc.methods.cooperative.optimizers.cma import cma
from jaxcc.methods.cooperative.optimizers.sansde import sansde
from jaxcc.methods.cooperative.optimizers.shade import shade
from jaxcc.methods.cooperative.sizes import record_sizes, uniform_sizes
from jaxcc.methods.cooperative.weighting import adaptive_weighting
from jaxcc.methods.lineup import BUILT_IN, Lineup, PortfolioSettings
from jaxcc.methods.portfolio.start import Start
from jaxcc.methods.searches.descent.quasi_newton import quasi_newton
from jaxcc.parts.method import Method
from jaxcc.parts.own_parts import local_search_of
from jaxcc.parts.protocol import LocalSearch
from jaxcc.parts.stage import Stage
from jaxcc.problem.checks import one_of


def _recipe(name: str, options: dict[str, object], **parts: Any) -> Algorithm:
    """The user's options replace the recipe's parts. Either way to set a visit's length replaces both."""
    if "generations" in options or "cycles" in options:
        parts = {role: part for role, part in parts.items() if role not in ("generations", "cycles")}
    return cooperative(**{"name": name, **parts, **options})


def decc_ml(**options: object) -> Algorithm:
    """DECC-ML (Omidvar, Li, Yang and Yao, CEC 2010).

    Any keyword of `cooperative` replaces its part, here and in the other cooperative recipes.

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


def decc(**options: object) -> Algorithm:
    """DECC: DECC-ML with groups of 100.

    Examples:
        >>> algorithm = jaxcc.decc(sizes=50)
    """
    return _recipe("decc", options, sizes=100, generations=1)


def decc_nw(**options: object) -> Algorithm:
    """DECC-NW: groups of 100, with visits so long that the budget lasts 50 cycles.

    Examples:
        >>> algorithm = jaxcc.decc_nw(cycles=200)
    """
    return _recipe("decc-nw", options, sizes=100, cycles=50)


def decc_g(**options: object) -> Algorithm:
    """DECC-G (Yang, Tang and Yao, 2008): DECC-NW with adaptive weighting.

    Examples:
        >>> algorithm = jaxcc.decc_g()
    """
    return _recipe("decc-g", options, sizes=100, cycles=50, weighting=adaptive_weighting())


def mlcc(**options: object) -> Algorithm:
    """MLCC (Yang, Tang and Yao, CEC 2008): sizes chosen by their record.

    Its paper does not give the generations of a visit. The default is the size of the group, and
    `generations=100` is an inferred reading that fits more of its published means.

    Examples:
        >>> algorithm = jaxcc.mlcc(generations=100, name="mlcc-100")
    """
    return _recipe("mlcc", options, sizes=record_sizes(), generations="size", optimizer=sansde(differences=1))


def decc_d(**options: object) -> Algorithm:
    """DECC-D (Omidvar, Li and Yao, CEC 2010): DECC with delta grouping.

    Examples:
        >>> algorithm = jaxcc.decc_d(sizes=50)
    """
    return decc(**{"name": "decc-d", "grouping": delta_grouping(), **options})


def decc_dml(**options: object) -> Algorithm:
    """DECC-DML (Omidvar, Li and Yao, CEC 2010): DECC-ML with delta grouping.

    Examples:
        >>> algorithm = jaxcc.decc_dml()
    """
    return decc_ml(**{"name": "decc-dml", "grouping": delta_grouping(), **options})


def cc_rdg3(**options: object) -> Algorithm:
    """CC-RDG3 (Sun, Li, Ernst and Omidvar, CEC 2019): covariance adaptation on learned groups.

    Examples:
        >>> jaxcc.cc_rdg3(allocation=jaxcc.contribution())
        Algorithm(name='cc-rdg3', members=50)
    """
    return _recipe("cc-rdg3", options, grouping=rdg3(largest=256), sizes=100, optimizer=cma(), generations=60)


def shade_qn(**options: object) -> Algorithm:
    """SHADE on learned groups, taking turns with a quasi-Newton search.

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
    refine: object = None,
    without: Collection[str] = (),
    methods: Mapping[str, LocalSearch | Stage] | None = None,
    settings: Mapping[str, float] | None = None,
) -> Algorithm:
    """Four methods, which share the budget by their measured gain.

    Args:
        members: The most points in a batch, without a `batch_size` or workers. It evaluates no population.
        name: What results call it.
        refine: As in `cooperative`.
        without: Methods to leave out: `"strategy"`, `"quasi_newton"`, `"coordinates"` or `"blocks"`.
        methods: Your own, by name: each a `LocalSearch`, which takes turns by the same rule. Its points are
            counted in `Result.diagnostics`, as `NAME_evals`.
        settings: Other values for the constants of its rule and its searches, such as `{"hops.rise": 0.2}`.

    Examples:
        >>> jaxcc.portfolio(without=["quasi_newton"])
        Algorithm(name='portfolio', members=50)
    """
    for left_out in without:
        one_of("a method to leave out", left_out, BUILT_IN)
    kept = tuple(each for each in BUILT_IN if each not in without)
    own = _own_methods({} if methods is None else methods, taken=kept)
    if not own and kept in ((), ("blocks",)):
        raise ValueError("keep at least one method besides blocks, which not every problem has")
    lineup = Lineup(kept, own, PortfolioSettings().updated(settings))
    return algorithm_of(name, members, (Start(is_tireless="strategy" not in kept), lineup), refine)


def _own_methods(
    given: Mapping[str, LocalSearch | Stage], taken: Collection[str]
) -> tuple[tuple[str, Method], ...]:
    if not isinstance(given, Mapping):
        raise TypeError(f'methods must be a dict by name, as in {{"mine": search}}; got {given!r}')
    for name in given:
        if not isinstance(name, str) or name in ("", "size", *taken):  # `size_evals` is a diagnostic.
            raise ValueError(f"{name!r} cannot name a method: give a string that no other method has")
    return tuple(
        (name, local_search_of(f"methods[{name!r}]", each, goes_on=True)) for name, each in given.items()
    )


def mirrored_es(
    *,
    members: int = DEFAULT_MEMBERS,
    name: str = "mirrored-es",
    refine: object = None,
    settings: Mapping[str, float] | None = None,
) -> Algorithm:
    """The portfolio's evolution strategy by itself: for wide batches, rough objectives and networks.

    It moves all variables at once, and uses only the ranks of mirrored pairs of samples. It takes the
    keywords of `portfolio`, except `without` and `methods`.

    Examples:
        >>> jaxcc.mirrored_es()
        Algorithm(name='mirrored-es', members=50)
    """
    others = [each for each in BUILT_IN if each != "strategy"]
    return portfolio(members=members, name=name, refine=refine, without=others, settings=settings)


def auto(**options: Any) -> Algorithm:
    """The recommended method, now the portfolio. It may change between releases.

    It takes the keywords of `portfolio`. Work that `shade-qn` saved under this name carries on with it.

    Examples:
        >>> jaxcc.auto().name
        'portfolio'
    """
    beyond_shared = options.keys() - {"members", "name", "refine"}  # Those that every recipe takes.
    if unknown := beyond_shared - {"without", "methods", "settings"}:
        advice = "Pass that to shade_qn or another cooperative recipe. To add a search, pass methods="
        raise TypeError(f"auto is the portfolio, which has no {', '.join(sorted(unknown))}. {advice}")
    return dataclasses.replace(portfolio(**options), _is_auto=not beyond_shared)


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
