"""From a call's arguments to settings.

Each combination either works or is refused here, with the alternative.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from longcart._common import arguments as check
from longcart._common.errors import LongCARTError, count, examples, warn
from longcart._common.limits import MAX_REPLICATES
from longcart.data.dataset import ReadingOptions
from longcart.data.subjects import DAYS
from longcart.families import DEFAULT, FAMILIES
from longcart.families.base import Family
from longcart.fitted.selection import Criteria
from longcart.fitted.settings import Settings
from longcart.formula import syntax
from longcart.instability.outcome import TESTS
from longcart.instability.pvalues import ADJUSTMENTS
from longcart.tree.grow import GrowthSettings


@dataclass(frozen=True)
class CheckedCall:
    """A call's arguments once they are checked: how splits are chosen, and each response's model."""

    criteria: Criteria
    responses: list[tuple[syntax.Syntax, Settings]]


def reading(
    time: Any, time_unit: Any, cluster: Any, weights: Any = None, baseline: Any = "strict"
) -> ReadingOptions:
    return ReadingOptions(
        time=check.column_name("time", time),
        time_unit=check.choice("time_unit", time_unit, (None, *DAYS)),
        baseline=check.choice("baseline", baseline, ("strict", "first")),
        cluster=check.column_name("cluster", cluster),
        weights=check.column_name("weights", weights),
    )


def checked(
    formula: Any,
    group: Any,
    reading: ReadingOptions,
    *,
    control: GrowthSettings | None = None,
    family: Any = DEFAULT.name,
    test: Any = "auto",
    adjust: Any = "hochberg",
    nsim: Any = 0,
    seed: Any = None,
    reml: Any = False,
    vcov: Any = "auto",
    focus: Any = None,
    shared: Any = None,
    honest: Any = None,
    n_points: Any = None,
) -> CheckedCall:
    """Check the arguments against each other."""
    listed = isinstance(formula, list | tuple)
    formulas = [
        syntax.parse(one, check.column_name("group", group)) for one in (formula if listed else [formula])
    ]
    families = _families(family, len(formulas))
    focus, shared = _terms("focus", focus), _terms("shared", shared)
    if len(formulas) != 1:
        _check_several(formulas, shared, reading)
    if check.flag("reml", reml) and not any(family.is_linear for family in families):
        raise LongCARTError(
            f"reml=True is for Gaussian responses. A {families[0].name} model is fitted by ML: leave reml "
            "out."
        )
    for one, kind in zip(formulas, families, strict=True):
        _check_family(one, kind, reading)

    by_site = bool(reading.cluster or formulas[0].grouping.site)
    reasons = {"a focus": bool(focus), "sites": by_site, "a list of responses": listed}
    nsim, vcov = (
        check.whole("nsim", nsim, 0, MAX_REPLICATES),
        check.choice("vcov", vcov, ("auto", "model", "robust")),
    )
    control = replace(
        control or GrowthSettings(),
        test=_test(test, reasons, families),
        adjust=check.choice("adjust", adjust, ADJUSTMENTS),
        nsim=nsim,
        # The flips of few sites were not asked for, so they must not make the tree differ from run to run.
        seed=0 if seed is None and by_site and not nsim and honest is None else check.seed(seed),
    )
    settings = Settings(
        reading=reading,
        vcov=("robust" if reading.cluster else "model") if vcov == "auto" else vcov,
        shared=shared,
        n_points=None if n_points is None else check.whole("n_points", n_points, 1, 200),
    )
    honest = None if honest is None else check.share("honest", honest, 0.5)
    responses = [
        (
            one.sharing(shared) if shared else one,
            replace(settings, family=kind, reml=bool(reml) and kind.is_linear),
        )
        for one, kind in zip(formulas, families, strict=True)
    ]
    return CheckedCall(Criteria(control=control, focus=focus, honest=honest), responses)


def _terms(name: str, value: Any) -> str | None:
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        value = " + ".join(value)
    if value is not None and (not isinstance(value, str) or not 0 < len(value.strip()) < syntax.MAX_LENGTH):
        raise LongCARTError(
            f"{name} must be terms as in a formula, such as 'time:arm' or 'age + sex', not {value!r}."
        )
    return value


def _families(family: Any, n: int) -> list[Family]:
    given = family if isinstance(family, list | tuple) else [family] * n
    if len(given) != n:
        raise LongCARTError(
            f"family lists {count(len(given), 'family', 'families')} for {count(n, 'formula')}. Give one for "
            "each, or one for all."
        )
    return [_family(one) for one in given]


def _family(family: Any) -> Family:
    if getattr(family, "__module__", "").startswith("statsmodels"):
        return _from_statsmodels(family)
    return FAMILIES[check.choice("family", family, FAMILIES)]


def _from_statsmodels(given: Any) -> Family:
    from statsmodels.genmod import families

    kind = given if isinstance(given, type) else type(given)
    if not issubclass(kind, families.Family) or kind is families.Family:
        raise LongCARTError(
            f"family must be a family, and statsmodels' {kind.__name__} is not one. Pass one of "
            f"{examples(FAMILIES, 8)}, or one from statsmodels.api.families."
        )
    given = given() if isinstance(given, type) else given
    link = type(given.link).__name__.lower()
    for family in FAMILIES.values():
        if (family.in_statsmodels, family.link.name) == (kind.__name__, link):
            if getattr(given, "alpha", 1.0) != 1.0:
                warn(
                    "The family's alpha was not used, as each node estimates its own. Its scale is 1 / alpha."
                )
            return family
    available = [f"{family.in_statsmodels} with the {family.link.name} link" for family in FAMILIES.values()]
    raise LongCARTError(
        f"family {kind.__name__} with the {link} link is not available. Use {', or '.join(available)}."
    )


def _test(test: Any, reasons: dict[str, bool], families: list[Family]) -> str:
    """The test to use, given the reasons that there may be for the robust one."""
    test = check.choice("test", test, ("auto", *TESTS))
    needed = [reason for reason, holds in reasons.items() if holds]
    if test == "classic" and needed:
        raise LongCARTError(
            f'test="classic" does not keep its level with {needed[0]}. Leave test out, or pass "robust".'
        )
    if test != "auto":
        return str(test)
    return "robust" if needed else families[0].default_test


def _check_family(formula: syntax.Syntax, family: Family, reading: ReadingOptions) -> None:
    site = formula.grouping.site
    if site and reading.cluster not in (None, site, *[formula.grouping.subject] * formula.grouping.undecided):
        raise LongCARTError(
            f"The formula's sites are {site!r} but cluster={reading.cluster!r}. There is one level of sites: "
            "name the same column in both."
        )
    if not family.is_linear and site:
        raise LongCARTError(
            f"A {family.name} model has no random intercept for sites. "
            f"Take the sites' term out, write {site}:{formula.grouping.subject} after the bar of the "
            f"subjects' terms, and pass cluster={site!r}, which allows for the sites in the tests and "
            "errors."
        )
    if not family.is_linear and reading.weights:
        raise LongCARTError(
            "weights are for Gaussian responses. For several trials a row, write cbind(successes, "
            "failures); for unequal exposure, add offset(log(exposure))."
        )


def _check_several(formulas: Sequence[syntax.Syntax], shared: str | None, reading: ReadingOptions) -> None:
    if not formulas:
        raise LongCARTError("formula is an empty list. Give one formula for each response.")
    keys = [syntax.term_key((one.response,)) for one in formulas]
    if twice := [one.response for k, one in enumerate(formulas) if keys[k] in keys[:k]]:
        raise LongCARTError(
            f"The response {twice[0]!r} is in the list twice. Give each response one formula."
        )
    if shared:
        raise LongCARTError("shared is for one response. With several, put those terms in each formula.")
    if reading.weights:
        raise LongCARTError(
            "weights are for one response. With several, leave them out: the robust test allows for unequal "
            "variances."
        )
    if site := next((one.grouping.site for one in formulas if one.grouping.site), None):
        raise LongCARTError(
            "A random intercept for sites is for one response. With several, take the sites' term out of "
            f"the formulas, and pass cluster={site!r}."
        )
    if len(groups := list(dict.fromkeys(one.grouping for one in formulas))) > 1:
        names = " and ".join(repr(":".join(filter(None, (g.within, g.subject)))) for g in groups[:2])
        raise LongCARTError(
            f"The formulas have different grouping factors, {names}. All must name the same subjects."
        )
