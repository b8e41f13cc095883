"""Large-scale black-box optimisation by cooperative co-evolution, in JAX."""

from jaxcc import suites
from jaxcc._version import __version__
from jaxcc.compiling import store as _store
from jaxcc.compiling.cache import enable_cache
from jaxcc.drivers.asktell import AskTell
from jaxcc.drivers.find_groups import find_groups
from jaxcc.drivers.minimize import minimize
from jaxcc.drivers.run import run
from jaxcc.drivers.scipy_bridge import scipy_method
from jaxcc.drivers.solver import solver
from jaxcc.methods.algorithm import Algorithm
from jaxcc.methods.cooperative.allocation import contribution, round_robin
from jaxcc.methods.cooperative.cooperative import cooperative
from jaxcc.methods.cooperative.groupings.rdg import rdg2, rdg3
from jaxcc.methods.cooperative.groupings.simple import delta_grouping, fixed_groups, random_grouping
from jaxcc.methods.cooperative.optimizers.cma import cma
from jaxcc.methods.cooperative.optimizers.sansde import sansde
from jaxcc.methods.cooperative.optimizers.shade import shade
from jaxcc.methods.cooperative.sizes import fixed_size, record_sizes, uniform_sizes
from jaxcc.methods.cooperative.weighting import adaptive_weighting
from jaxcc.methods.recipes import (
    auto,
    cc_rdg3,
    decc,
    decc_d,
    decc_dml,
    decc_g,
    decc_ml,
    decc_nw,
    mirrored_es,
    mlcc,
    portfolio,
    shade_qn,
)
from jaxcc.methods.searches.coordinates import coordinate_search
from jaxcc.methods.searches.descent.quasi_newton import quasi_newton
from jaxcc.methods.searches.strategy.evolution_strategy import evolution_strategy
from jaxcc.parts.protocol import (
    Allocation,
    Context,
    Group,
    Grouping,
    LocalSearch,
    Optimizer,
    SizePolicy,
    Survey,
    cut,
)
from jaxcc.problem.problem import Problem
from jaxcc.problem.structure import Structure, Terms
from jaxcc.reports.probability import cycles_needed, grouping_probability
from jaxcc.reports.report import report
from jaxcc.results.result import Result
from jaxcc.studies.folder import load_study
from jaxcc.studies.study import study

_store.note_imported_code()

__all__ = [
    "Algorithm",
    "Allocation",
    "AskTell",
    "Context",
    "Group",
    "Grouping",
    "LocalSearch",
    "Optimizer",
    "Problem",
    "Result",
    "SizePolicy",
    "Structure",
    "Survey",
    "Terms",
    "__version__",
    "adaptive_weighting",
    "auto",
    "cc_rdg3",
    "cma",
    "contribution",
    "cooperative",
    "coordinate_search",
    "cut",
    "cycles_needed",
    "decc",
    "decc_d",
    "decc_dml",
    "decc_g",
    "decc_ml",
    "decc_nw",
    "delta_grouping",
    "enable_cache",
    "evolution_strategy",
    "find_groups",
    "fixed_groups",
    "fixed_size",
    "grouping_probability",
    "load_study",
    "minimize",
    "mirrored_es",
    "mlcc",
    "portfolio",
    "quasi_newton",
    "random_grouping",
    "rdg2",
    "rdg3",
    "record_sizes",
    "report",
    "round_robin",
    "run",
    "sansde",
    "scipy_method",
    "shade",
    "shade_qn",
    "solver",
    "study",
    "suites",
    "uniform_sizes",
]
