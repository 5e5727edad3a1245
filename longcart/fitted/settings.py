"""How one response's model is estimated, whatever chose the tree."""

from dataclasses import dataclass

from longcart import families
from longcart.data.dataset import ReadingOptions
from longcart.families.base import Family

VCOVS = ("model", "robust", "kenward-roger")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options with which one response is read and its model is estimated."""

    reading: ReadingOptions
    family: Family = families.DEFAULT
    reml: bool = False
    vcov: str = "model"
    shared: str | None = None
    n_points: int | None = None
    refitted: bool = False  # Whether the data are another cohort's than those that grew the tree.
    with_growers: bool = False  # Whether such data are an honest tree's own, with both of its shares.

    @property
    def method(self) -> str:
        return "REML" if self.reml else "ML"
