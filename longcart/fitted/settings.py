"""The call that made a fit, and what has been done to its tree since."""

from dataclasses import dataclass

from longcart import families
from longcart.data.dataset import ReadingOptions
from longcart.families.base import Family
from longcart.tree.grow import GrowthSettings


@dataclass(frozen=True)
class Pruning:
    """How a tree was cut back: at a given γ, and then at one chosen by cross-validation if `folds`."""

    gamma: float | None = None
    folds: int = 0
    rule: str = "best"
    seed: int = 0
    chosen: float | None = None

    @property
    def overall(self) -> float | None:
        return max((gamma for gamma in (self.gamma, self.chosen) if gamma is not None), default=None)


@dataclass(frozen=True)
class Settings:
    control: GrowthSettings
    reading: ReadingOptions
    family: Family = families.DEFAULT
    reml: bool = False
    vcov: str = "model"
    focus: str | None = None
    shared: str | None = None
    n_points: int | None = None
    responses: tuple[str, ...] = ()  # The names of all, if this is one of several.
    honest: float | None = None
    refitted: bool = False
    pruning: Pruning = Pruning()

    @property
    def method(self) -> str:
        return "REML" if self.reml else "ML"

    @property
    def selected(self) -> bool:
        """Whether the estimates come from the very subjects that chose the tree."""
        return self.honest is None and not self.refitted
