"""From a call's arguments to settings.

Each combination either works or is refused here, with the alternative.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from longcart._common import arguments as check
from longcart._common.errors import LongCARTError, count, examples, warn
from longcart._common.limits import MAX_COLUMNS, MAX_REPLICATES
from longcart.data.dataset import ReadingOptions
from longcart.data.subjects import DAYS
from longcart.families import DEFAULT, FAMILIES
from longcart.families.base import Family
from longcart.fitted.selection import Criteria
from longcart.fitted.settings import VCOVS, Settings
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
    time: object, time_unit: object, cluster: object, weights: object = None, baseline: object = "strict"
) -> ReadingOptions:
    """Check the arguments that say how to read the data."""
    return ReadingOptions(
        time=check.column_name("time", time),
        time_unit=check.choice("time_unit", time_unit, (None, *DAYS)),
        baseline=check.choice("baseline", baseline, ("strict", "first")),
        cluster=check.column_name("cluster", cluster),
        weights=check.column_name("weights", weights),
    )


def checked(
    formula: object,
    group: object,
    reading: ReadingOptions,
    *,
    control: GrowthSettings | None = None,
    family: object = DEFAULT.name,
    test: object = "auto",
    adjust: object = "hochberg",
    nsim: object = 0,
    seed: object = None,
    reml: object = False,
    vcov: object = "auto",
    focus: object = None,
    focus_at: object = None,
    shared: object = None,
    honest: object = None,
    n_points: object = None,
) -> CheckedCall:
    """Check a call's arguments, each on its own and against each other."""
    texts = formula if isinstance(formula, list | tuple) else [formula]
    formulas = [syntax.parse(text, check.column_name("group", group)) for text in texts]
    families = _families(family, len(formulas))
    focus = _terms("focus", focus)
    shared = _terms("shared", shared)
    if len(formulas) != 1:
        _check_several(formulas, shared, reading)
    reml = check.flag("reml", reml)
    if reml and not any(kind.is_linear for kind in families):
        raise LongCARTError(
            f"reml=True is for Gaussian responses. A {families[0].name} model is fitted by ML: leave reml "
            "out."
        )
    for one, kind in zip(formulas, families, strict=True):
        _check_family(one, kind, reading)
    nsim = check.whole("nsim", nsim, 0, MAX_REPLICATES)
    vcov = _vcov(vcov, reading)
    if vcov == "kenward-roger":
        _check_kenward_roger(formulas, families, reading, reml)

    by_site = bool(reading.cluster or formulas[0].grouping.site)
    if seed is None and by_site and not nsim and honest is None:
        seed = 0  # The flips of few sites were not asked for, so the tree must not differ from run to run.
    reasons_for_robust = {
        "a focus": bool(focus),
        "sites": by_site,
        "a list of responses": isinstance(formula, list | tuple),
    }
    control = replace(
        control or GrowthSettings(),
        test=_test(
            test, reasons_for_robust, "robust" if formulas[0].covariance else families[0].default_test
        ),
        adjust=check.choice("adjust", adjust, ADJUSTMENTS),
        nsim=nsim,
        seed=check.seed(seed),
    )
    common = Settings(
        reading=reading,
        vcov=vcov,
        shared=shared,
        n_points=None if n_points is None else check.whole("n_points", n_points, 1, 200),
    )
    honest = None if honest is None else check.share("honest", honest, 0.5)

    responses = []
    for one, kind in zip(formulas, families, strict=True):
        settings = replace(common, family=kind, reml=reml and kind.is_linear)
        responses.append((one.sharing(shared) if shared else one, settings))
    return CheckedCall(
        Criteria(control=control, focus=focus, focus_at=_focus_at(focus_at, focus), honest=honest), responses
    )


def _vcov(value: object, reading: ReadingOptions) -> str:
    """Give the kind of standard errors, with "auto" settled."""
    vcov = check.choice("vcov", value, ("auto", *VCOVS))
    if vcov != "auto":
        return vcov
    return "robust" if reading.cluster else "model"


def _check_kenward_roger(
    formulas: list[syntax.Syntax], families: list[Family], reading: ReadingOptions, reml: bool
) -> None:
    if not all(family.is_linear for family in families):
        raise LongCARTError('vcov="kenward-roger" is for Gaussian responses. Use vcov="model" or "robust".')
    if reading.cluster:
        raise LongCARTError(
            'vcov="kenward-roger" takes the subjects to be independent, and cluster says that they are not. '
            "Leave out vcov, for robust errors by site, which have a small-sample correction of their own."
        )
    if formulas[0].grouping.site:
        raise LongCARTError(
            'vcov="kenward-roger" is not available with a random intercept for sites. Leave out vcov, for '
            'Satterthwaite\'s degrees of freedom, or pass vcov="robust".'
        )
    if not reml:
        raise LongCARTError('vcov="kenward-roger" adjusts the errors of REML estimates. Pass reml=True too.')


def _terms(name: str, value: object) -> str | None:
    """Give an argument that names terms, in a text or a list of them, as one text."""
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        value = " + ".join(value)
    if value is not None and (not isinstance(value, str) or not 0 < len(value.strip()) < syntax.MAX_LENGTH):
        raise LongCARTError(
            f"{name} must be terms as in a formula, such as 'time:arm' or 'age + sex', not {value!r}."
        )
    return value


def _focus_at(value: object, focus: str | None) -> dict[str, tuple[Any, ...]] | None:
    """Give the values at which the focus is taken, as plain labels that a file can hold."""
    if value is None:
        return None
    if not focus:
        raise LongCARTError('focus_at says where the focus is taken. Name that too, as in focus="arm".')
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise LongCARTError(f"focus_at must be a dict such as {{'month': 8}}, not {value!r}.")
    lists = {
        name: values if pd.api.types.is_list_like(values) else [values] for name, values in value.items()
    }
    found = {name: list(islice(values, MAX_COLUMNS + 1)) for name, values in lists.items()}
    if any(len(values) > MAX_COLUMNS for values in found.values()):
        raise LongCARTError(f"focus_at gives a variable over {MAX_COLUMNS} values. Give it fewer.")
    return {
        name: tuple(one.item() if isinstance(one, np.generic) else one for one in values)
        for name, values in found.items()
    }


def _families(family: object, n: int) -> list[Family]:
    """Give the family of each of `n` formulas."""
    given = family if isinstance(family, list | tuple) else [family] * n
    if len(given) != n:
        raise LongCARTError(
            f"family lists {count(len(given), 'family', 'families')} for {count(n, 'formula')}. Give one for "
            "each, or one for all."
        )
    return [_family(one) for one in given]


def _family(family: object) -> Family:
    if getattr(family, "__module__", "").startswith("statsmodels"):
        return _from_statsmodels(family)
    return FAMILIES[check.choice("family", family, FAMILIES)]


def _from_statsmodels(given: object) -> Family:
    """Find the family that matches one of statsmodels', given as a class or an instance."""
    from statsmodels.genmod import families

    kind = given if isinstance(given, type) else type(given)
    if not issubclass(kind, families.Family) or kind is families.Family:
        raise LongCARTError(
            f"family must be a family, and statsmodels' {kind.__name__} is not one. Pass one of "
            f"{examples(FAMILIES, 8)}, or one from statsmodels.api.families."
        )
    instance: families.Family = given() if isinstance(given, type) else given
    link = type(instance.link).__name__.lower()
    for family in FAMILIES.values():
        if (family.in_statsmodels, family.link.name) == (kind.__name__, link):
            if getattr(instance, "alpha", 1.0) != 1.0:
                warn(
                    "The family's alpha was not used, as each node estimates its own. Its scale is 1 / alpha."
                )
            return family
    available = [f"{family.in_statsmodels} with the {family.link.name} link" for family in FAMILIES.values()]
    raise LongCARTError(
        f"family {kind.__name__} with the {link} link is not available. Use {', or '.join(available)}."
    )


def _test(test: object, reasons: dict[str, bool], default: str) -> str:
    """The test to use, given the reasons that there may be for the robust one."""
    test = check.choice("test", test, ("auto", *TESTS))
    needed = [reason for reason, holds in reasons.items() if holds]
    if test == "classic" and needed:
        raise LongCARTError(
            f'test="classic" does not keep its level with {needed[0]}. Leave test out, or pass "robust".'
        )
    if test != "auto":
        return str(test)
    return "robust" if needed else default


def _check_family(formula: syntax.Syntax, family: Family, reading: ReadingOptions) -> None:
    """Refuse sites that `cluster` contradicts, and what only a linear family can do."""
    site = formula.grouping.site
    fitting_clusters = [None, site]
    if formula.grouping.undecided:  # Only the data will show which of the two factors is the site.
        fitting_clusters.append(formula.grouping.subject)
    if site and reading.cluster not in fitting_clusters:
        raise LongCARTError(
            f"The formula's sites are {site!r} but cluster={reading.cluster!r}. There is one level of sites: "
            "name the same column in both."
        )
    if not family.is_linear and formula.covariance:
        subject = formula.grouping.label
        raise LongCARTError(
            f"{formula.covariance.spelt(subject)} is for Gaussian responses, as a {family.name} model has no "
            f"errors of its own to correlate. Write (1 | {subject}) or a random slope in its place, and "
            'pass vcov="robust".'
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
    """Refuse what a list of responses cannot do."""
    if not formulas:
        raise LongCARTError("formula is an empty list. Give one formula for each response.")
    keys = [syntax.term_key((one.response,)) for one in formulas]
    twice = [one.response for k, one in enumerate(formulas) if keys[k] in keys[:k]]
    if twice:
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
    sites = [one.grouping.site for one in formulas if one.grouping.site]
    if sites:
        raise LongCARTError(
            "A random intercept for sites is for one response. With several, take the sites' term out of "
            f"the formulas, and pass cluster={sites[0]!r}."
        )
    groupings = list(dict.fromkeys(one.grouping for one in formulas))
    if len(groupings) > 1:
        names = " and ".join(repr(grouping.label) for grouping in groupings[:2])
        raise LongCARTError(
            f"The formulas have different grouping factors, {names}. All must name the same subjects."
        )
