"""How one response's model is estimated, whatever chose the tree."""

from dataclasses import dataclass

from longcart import families
from longcart.data.dataset import ReadingOptions
from longcart.families.base import Family

VCOVS = ("model", "robust", "kenward-roger")


@dataclass(frozen=True)
class FirstData:
    """What tells the data behind a tree's first estimates from any others."""

    fingerprint: str
    n_subjects: int
    loglik: float  # Of the root.

    def is_same(self, other: "FirstData") -> bool:
        is_as_likely = abs(self.loglik - other.loglik) < 1e-3
        return is_as_likely and (self.fingerprint, self.n_subjects) == (other.fingerprint, other.n_subjects)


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
    first_data: FirstData | None = None  # Kept through refits, so that they know those data again.
    both_shares: str | None = None  # A checksum of all its rows, in an honest tree of several responses.

    @property
    def method(self) -> str:
        return "REML" if self.reml else "ML"
