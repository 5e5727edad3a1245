"""The kinds of response. Each family reads its response, chooses its model, and explains the results.

Nothing outside this package asks for a family's name. To add one, put it in FAMILIES.
"""

from longcart.families.base import Family
from longcart.families.binomial import Binomial
from longcart.families.counts import NegativeBinomial, Poisson
from longcart.families.gaussian import Gaussian

DEFAULT: Family = Gaussian()
FAMILIES: dict[str, Family] = {
    family.name: family for family in (DEFAULT, Binomial(), Poisson(), NegativeBinomial())
}
