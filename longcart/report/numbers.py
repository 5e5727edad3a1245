"""Numbers as they are printed."""

import math
import re
from collections.abc import Callable, Iterable

NONE = "–"
NOT_ESTIMABLE = "not estimable"
MOST_DECIMALS = 12


def decimals(sizes: Iterable[float], digits: int, significant: int = 2) -> int:
    """`digits` decimals, or as many more as show `significant` digits of the smallest size."""
    smallest = min((abs(size) for size in sizes if size and math.isfinite(size)), default=0.0)
    if not smallest:
        return digits
    if digits == 0 and smallest >= 1 and significant <= 2:  # Whole numbers were asked for.
        return 0
    exponent = math.floor(math.log10(smallest) + 1e-9)  # 0.0999999999999 counts as 0.1.
    return max(digits, significant - 1 - exponent)


def fixed(value: float, places: int) -> str:
    """Print to this many decimals. Very small and very large numbers get an exponent instead."""
    if math.isnan(value):
        return NONE
    if value and math.isfinite(value) and (places > MOST_DECIMALS or abs(value) >= 1e15):
        wanted = max(places + math.floor(math.log10(abs(value))), 2)  # The mantissa's decimals.
        most = 3 if abs(value) > 1 else 8
        return f"{value:.{min(wanted, most)}e}"
    return f"{value:z.{min(places, MOST_DECIMALS)}f}"


def column(values: Iterable[float], digits: int, significant: int = 2) -> list[str]:
    """Print numbers of one kind to the same decimals."""
    values = list(values)
    places = decimals(values, digits, significant)
    return [fixed(value, places) for value in values]


def short(value: float) -> str:
    """Print four significant digits, but every digit before the point."""
    return fixed(value, decimals([value], 0, 4))


def with_errors(estimates: Iterable[float], errors: Iterable[float]) -> tuple[list[str], list[str]]:
    """Print estimates and their errors with four or five significant digits of each error.

    All have the same decimals where that allows. An estimate with no error gets such digits of its own.
    """
    estimates, errors = list(estimates), list(errors)
    sizes = [error if error > 0 else estimate for estimate, error in zip(estimates, errors, strict=True)]
    common = decimals(sizes, 0, 4)
    places = [min(common, decimals([size], 0, 5)) for size in sizes]
    return list(map(fixed, estimates, places)), list(map(fixed, errors, places))


def pvalue(p: float, digits: int = 3) -> str:
    """Print a p-value as journals do, such as "0.030" or "<0.001"."""
    digits = max(3, digits)
    return f"<{10**-digits:.{digits}f}" if p < 10**-digits else fixed(p, digits)


def exact_pvalue(p: float) -> str:
    """Print a p-value as R does, with three significant digits however small it is."""
    if math.isnan(p):
        return NONE
    if p < 1e-300:
        return "<1e-300"
    if p < 1e-4:
        return f"{p:.2e}"
    return fixed(p, decimals([p], 3, 3))


def stars(p: float) -> str:
    return "".join("*" for level in (0.05, 0.01, 0.001) if p < level)


def whole(n: float) -> str:
    return NONE if math.isnan(n) else f"{int(n):,}"


def percent(share: float, places: int = 0) -> str:
    return NONE if math.isnan(share) else f"{100 * share:.{places}f}%"


def interval_places(lows: Iterable[float], highs: Iterable[float], digits: int) -> int:
    """Enough decimals to show two digits of the narrowest interval's width."""
    return decimals((high - low for low, high in zip(lows, highs, strict=True)), digits)


def ratio(value: float, places: int) -> str:
    """Print an odds or rate ratio. It is never 0, so a small one keeps two digits."""
    return f"{value:.1e}" if value < 1e-4 or value >= 1e6 else fixed(value, decimals([value], places))


def signed(value: float, places: int) -> str:
    """Print the limit of an interval. One that would round to 0 keeps a digit, to show which side it is
    on."""
    is_hidden = 1e-4 * 10.0**-places < abs(value) <= 0.5 * 10.0**-places
    return fixed(value, decimals([value], max(places, 1), significant=1) if is_hidden else places)


def with_interval(estimate: float, low: float, high: float, places: int, of_ratios: bool = False) -> str:
    """Print an estimate and its interval, as in "1.20 (0.85, 1.55)"."""
    if math.isnan(estimate):
        return NOT_ESTIMABLE
    show = ratio if of_ratios else fixed
    if math.isnan(low):  # No interval has set the decimals, so the estimate must.
        return show(estimate, decimals([estimate], places))
    limit = ratio if of_ratios else signed
    return f"{show(estimate, places)} ({limit(low, places)}, {limit(high, places)})"


def stated(p: float, show: Callable[[float], str] = pvalue) -> str:
    """State a p-value, as in "p = 0.03" or "p < 0.001"."""
    text = show(p)
    return f"p < {text[1:]}" if text[0] == "<" else f"p = {text}"


def with_minus(text: str) -> str:
    """Give the numbers in some text true minus signs."""
    return re.sub(r"(?<![\w])-(?=\d)", "−", text)
