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

__all__ = ["AskTell", "Result", "__version__", "enable_cache", "minimize", "run", "scipy_method", "solver"]
# Problems, studies and the paper's theorem.
__all__ += ["Problem", "Structure", "Terms", "find_groups", "load_study", "report", "study", "suites"]
__all__ += ["cycles_needed", "grouping_probability"]
# Algorithms.
__all__ += ["Algorithm", "auto", "cc_rdg3", "cooperative", "mirrored_es", "portfolio", "shade_qn"]
__all__ += ["decc", "decc_d", "decc_dml", "decc_g", "decc_ml", "decc_nw", "mlcc"]
# Parts, and the protocols that a user's own parts follow.
__all__ += ["cma", "delta_grouping", "fixed_groups", "random_grouping", "rdg2", "rdg3", "sansde", "shade"]
__all__ += ["contribution", "fixed_size", "record_sizes", "round_robin", "uniform_sizes"]
__all__ += ["adaptive_weighting", "coordinate_search", "cut", "evolution_strategy", "quasi_newton"]
__all__ += ["Allocation", "Context", "Group", "Grouping", "LocalSearch", "Optimizer", "SizePolicy", "Survey"]
