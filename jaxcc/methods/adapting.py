"""Which methods a portfolio runs under constraints or noise."""

from jaxcc.methods.adapted_strategy import AdaptedStrategy
from jaxcc.methods.sqp import Sqp
from jaxcc.parts.method import Method
from jaxcc.parts.searches.focused_quasi_newton import FocusedQuasiNewton
from jaxcc.parts.searches.mirrored_search import MirroredSearch
from jaxcc.problem.problem import Traits


def adapted(methods: tuple[Method | None, ...], traits: Traits) -> tuple[Method | None, ...]:
    # A method that keeps any point that looks better would gain only by luck.
    is_left_alone = traits.noisy and any(isinstance(method, MirroredSearch) for method in methods)

    def in_place_of(method: Method | None) -> Method | None:
        if isinstance(method, MirroredSearch) and (traits.noisy or traits.is_constrained):
            return AdaptedStrategy(method, traits.noisy)
        if isinstance(method, FocusedQuasiNewton) and traits.has_small_jacobian and not traits.noisy:
            return Sqp(method.batch_size)
        return None if is_left_alone else method

    return tuple(map(in_place_of, methods))
