"""The default's searches: which of them take turns on which problem, and all their settings."""

import dataclasses

from jaxcc.methods.portfolio.rule import RuleSettings
from jaxcc.methods.portfolio.turns import Selector, Turn
from jaxcc.methods.searches.blocks.blocks import BlockSettings, BlockStrategies
from jaxcc.methods.searches.blocks.finding import FindBlocks, FindingSettings
from jaxcc.methods.searches.coordinates import CoordinateSearch, CoordinateSettings
from jaxcc.methods.searches.descent.descent import Descent
from jaxcc.methods.searches.descent.hessian import MOST_DENSE
from jaxcc.methods.searches.descent.own_path import OwnPath
from jaxcc.methods.searches.descent.settings import DescentSettings
from jaxcc.methods.searches.descent.sqp import Sqp, SqpSettings
from jaxcc.methods.searches.fit.constrained import FittedSqp
from jaxcc.methods.searches.fit.gauss_newton import GaussNewton
from jaxcc.methods.searches.fit.only_sum import FitOrSum, OnlySum
from jaxcc.methods.searches.fit.settings import FitSettings
from jaxcc.methods.searches.hops.hops import Hops
from jaxcc.methods.searches.hops.settings import HopSettings
from jaxcc.methods.searches.links import has_blocks, is_affordable
from jaxcc.methods.searches.strategy.adapted_strategy import AdaptedSettings, AdaptedStrategy
from jaxcc.methods.searches.strategy.mirrored_search import MirroredSearch, StrategySettings
from jaxcc.parts.method import Method
from jaxcc.parts.settings import Settings
from jaxcc.parts.shape import Shape
from jaxcc.parts.stage import Dormant, Stage, Stages
from jaxcc.parts.wrapper import Wrapper

BUILT_IN = ("strategy", "quasi_newton", "coordinates", "blocks")


@dataclasses.dataclass(frozen=True)
class PortfolioSettings(Settings):
    rule: RuleSettings = dataclasses.field(default_factory=RuleSettings)
    strategy: StrategySettings = dataclasses.field(default_factory=StrategySettings)
    adapted: AdaptedSettings = dataclasses.field(default_factory=AdaptedSettings)
    quasi_newton: DescentSettings = dataclasses.field(default_factory=DescentSettings)
    sqp: SqpSettings = dataclasses.field(default_factory=SqpSettings)
    fit: FitSettings = dataclasses.field(default_factory=FitSettings)
    hops: HopSettings = dataclasses.field(default_factory=HopSettings)
    coordinates: CoordinateSettings = dataclasses.field(default_factory=CoordinateSettings)
    blocks: BlockSettings = dataclasses.field(default_factory=BlockSettings)
    finding: FindingSettings = dataclasses.field(default_factory=FindingSettings)


@dataclasses.dataclass(frozen=True)
class Lineup(Stage):
    """Find the blocks, and let the methods take turns."""

    built_in: tuple[str, ...]
    own: tuple[tuple[str, Method], ...]  # The user's, with their names.
    settings: PortfolioSettings

    def stages_for(self, shape: Shape) -> Stages:
        chosen = {name: self._built_in(name, shape) for name in self.built_in} | dict(self.own)
        methods = {name: method and method.bound(shape) for name, method in chosen.items()}
        is_alone = sum(method is not None for method in methods.values()) == 1
        turns = [
            Turn(
                method=method,
                number=number,
                users_name="" if name in self.built_in else name,
                is_alone=is_alone,
            )
            for number, (name, method) in enumerate(methods.items())
            if method
        ]
        selector = Selector(tuple(methods), tuple(methods.values()), self.settings.rule).bound(shape)
        notes = (OnlySum(),) if self._is_fit(shape) and self._fit(shape) is None else ()
        return *self._tests(shape), *notes, selector, *(_within_budget(turn, shape) for turn in turns)

    def _built_in(self, name: str, shape: Shape) -> Method | None:
        """None for one that is only listed in the diagnostics."""
        if name == "strategy":
            return self._strategy(shape)
        if shape.traits.noisy and "strategy" in self.built_in:
            return None  # A method that keeps any point that looks better would gain only by luck.
        if name == "quasi_newton":
            return self._descent(shape)
        if name == "coordinates":
            return CoordinateSearch(
                self.settings.coordinates, is_needed=not {"strategy", "quasi_newton"} & set(self.built_in)
            )
        return BlockStrategies(self.settings.blocks, self.settings.strategy)

    def _strategy(self, shape: Shape) -> Method:
        plain = MirroredSearch(self.settings.strategy).bound(shape)
        if shape.traits.noisy or shape.traits.is_constrained:
            return AdaptedStrategy(plain, self.settings.adapted, is_alone=not self.own)
        return plain

    def _descent(self, shape: Shape) -> Method:
        traits, quasi_newton = shape.traits, Descent(self.settings.quasi_newton)
        if self._is_fit(shape) and (fit := self._fit(shape)):
            return Hops(fit, self.settings.hops)
        if traits.has_small_jacobian and not traits.noisy:
            return Hops(Sqp(self.settings.sqp), self.settings.hops)
        if traits.is_constrained or traits.noisy:
            return quasi_newton
        return Hops(OwnPath(quasi_newton), self.settings.hops)

    def _is_fit(self, shape: Shape) -> bool:
        return shape.traits.residuals > 0 and not shape.traits.noisy and "quasi_newton" in self.built_in

    def _fit(self, shape: Shape) -> GaussNewton | FitOrSum | FittedSqp | None:
        """The descent that reads the residuals. None if they are too many."""
        settings, pairs = self.settings, shape.dim * shape.traits.residuals
        fit = GaussNewton(settings.fit).bound(shape)
        if shape.traits.is_constrained:
            is_small = (
                shape.traits.has_small_jacobian and shape.dim <= MOST_DENSE and pairs <= fit.phases.room
            )
            return FittedSqp(Sqp(settings.sqp)) if is_small else None
        if pairs <= fit.phases.room:
            return fit
        return (
            FitOrSum(OwnPath(Descent(settings.quasi_newton)), fit)
            if pairs <= settings.fit.most_pairs
            else None
        )

    def _tests(self, shape: Shape) -> Stages:
        """Other methods use the links too. Under noise, every test would find one."""
        if shape.traits.noisy or (len(self.built_in) < 2 and "blocks" not in self.built_in):
            return ()
        tests = FindBlocks(self.settings.finding).bound(shape)
        return (Dormant(tests) if _has_no_time_for_blocks(shape) else tests,)


def _has_no_time_for_blocks(shape: Shape) -> bool:
    if shape.budget is None or not has_blocks(shape.dim):
        return False
    return not is_affordable(shape.dim, shape.rows, shape.budget)


def _within_budget(turn: Turn, shape: Shape) -> Stage:
    """What the budget is too small for is not compiled."""
    method = turn.method
    if isinstance(method, BlockStrategies) and _has_no_time_for_blocks(shape):
        return Dormant(turn)
    if isinstance(method, Hops) and shape.budget is not None and shape.budget < method.rules.least_budget:
        return Dormant(turn, stand_in=dataclasses.replace(turn, method=Wrapper(method.inner)))
    return turn
