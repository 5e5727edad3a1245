"""A paragraph for a manuscript that is true of one fit."""

from longcart._common.column import DATE, DURATION
from longcart._common.errors import count
from longcart._version import __version__
from longcart.fitted.tree import FittedTree
from longcart.report.tables.structure import ADJUSTMENTS
from longcart.report.wording import Wording

CITATION = (
    "Kundu and Harezlak, 2019, Regression trees for longitudinal data with baseline covariates, "
    "Biostatistics & Epidemiology 3(1), 1–22"
)


def describe(words: Wording) -> str:
    record = words.record
    sentences = [*map(_model, words.responses), *_clock(words)]
    if record.variables:
        sentences = [
            f"We looked for subgroups with different trajectories by the LongCART method ({CITATION}).",
            *sentences,
            *_sharing(words),
            *_other_responses(words),
            *_testing(words),
            *_growth(record),
        ]
    sentences += [*map(_sample, words.responses), *map(_estimation, record.responses), *_selection(record)]
    return " ".join(
        [*dict.fromkeys(sentences), f"We used the Python package longcart, version {__version__}."]
    )


def _listed(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def _model(words: Wording) -> str:
    record, design = words.record, words.record.design
    terms = list(dict.fromkeys(words.term_name(block) for block in design.fixed if block))
    fixed = (
        f"{'a fixed effect' if len(terms) == 1 else 'fixed effects'} of {_listed(terms)}"
        if terms
        else "a fixed mean"
    )
    fixed += f", the offset {_listed(list(design.offsets))}" * bool(design.offsets)
    effects = [
        f"slope for {words.term_name(b)}" if b else "intercept" for group in design.random for b in group
    ]
    random = f"a random {_listed(effects)} for each subject"
    random += " (in independent groups)" * (len(design.random) > 1)
    random += f" and a random intercept for each {words.name(design.grouping.site or '')}" * bool(
        design.grouping.site
    )
    event = f" (the event is {words.event})" if design.outcomes else ""
    weights = record.settings.reading.weights
    weighted = f" Error variances were inversely proportional to {words.name(weights)}." if weights else ""
    where = "Each node held" if record.variables else "We fitted"
    return (
        f"{where} a {record.family.model_word} mixed model for {words.response}{event}, with "
        f"{fixed}, and {random}.{weighted}"
    )


def _sharing(words: Wording) -> list[str]:
    terms = _listed(list(dict.fromkeys(map(words.term_name, words.record.design.shared))))
    return [
        f"All subgroups shared their coefficients for {terms}, which were estimated in alternation with "
        "the tree."
    ] * bool(terms)


def _clock(words: Wording) -> list[str]:
    """How dates and durations became numbers."""
    design, reading = words.record.design, words.record.settings.reading
    temporal = [name for name, kind in design.inputs.items() if kind in (DATE, DURATION)]
    clocks = [name for name in temporal if name not in design.lengths]
    if reading.time_unit is None:
        return []
    sentences = []
    if clocks or not design.lengths:
        names = _listed([words.name(name) for name in clocks or [str(reading.time)]])
        sentences.append(f"We counted {names} in {reading.time_unit} since each subject's first visit.")
    if design.lengths:
        sentences.append(f"The exposure was measured in {reading.time_unit}.")
    return sentences


def _other_responses(words: Wording) -> list[str]:
    if not words.record.is_one_of_several:
        return []
    names = _listed([words.renamed(label) for label in words.record.selection.several])
    return [f"The splits were chosen by {names} together, each with a mixed model of its own."]


def _testing(words: Wording) -> list[str]:
    record, control = words.record, words.record.selection.control
    names = _listed([words.variable(k) for k in range(len(record.variables))])
    tests = "robust (sandwich) score tests" if control.test == "robust" else "score tests"
    target = "the coefficients" + (" of all the responses together" if record.selection.several else "")
    if record.selection.focus:
        target = f"the coefficients of {words.focus_name} alone"
    draws = "sign flips" if control.test == "robust" else "permutations"
    simulated = f", with p-values from {control.nsim:,} {draws} (seed {control.seed})" * bool(control.nsim)
    sentences = [
        f"The candidate baseline variables were {names}.",
        f"In each node, {tests} asked whether {target} differed by each variable{simulated}.",
    ]
    if record.site:
        flips = ", and where they were few the p-values came from sign flips" * (not control.nsim)
        sentences.append(
            f"The values of {words.name(record.site)} were the independent units of these tests{flips}."
        )
    return sentences


def _growth(record: FittedTree) -> list[str]:
    control, pruning = record.selection.control, record.selection.pruning
    adjusted = (
        "without adjustment"
        if control.adjust == "none"
        else f"after the {ADJUSTMENTS[control.adjust]} adjustment"
    )
    best = (
        "the largest Wald statistic"
        if record.selection.focus
        else "the highest " + ("summed " if record.selection.several else "") + "likelihood"
    )
    least = max(control.minsplit, 2 * (control.minbucket or 1))
    depth = f" and the tree at most {count(control.maxdepth, 'split')} deep" * (control.maxdepth < 30)
    sentences = [
        f"A node of at least {least:,} subjects was split if its smallest p-value was below "
        f"{control.alpha:g} {adjusted}, at the cut with {best}, keeping at least "
        f"{count(control.minbucket or 1, 'subject')} on each side{depth}."
    ]
    if pruning.overall is None:
        sentences.append("The tree was not pruned.")
    elif pruning.size is not None:
        after = (
            f"After {pruning.folds}-fold cross-validation (seed {pruning.seed}), the"
            if pruning.folds
            else "The"
        )
        sentences.append(
            f"{after} tree was pruned to at most {count(pruning.size, 'subgroup')}, a size that we chose, by "
            "removing its weakest splits."
        )
    else:
        rule = " with the one-standard-error rule" * (pruning.rule == "1se")
        chosen = f", chosen by {pruning.folds}-fold cross-validation{rule} (seed {pruning.seed})"
        sentences.append(
            f"The tree was pruned at a cost of {pruning.overall:.4g} for each "
            f"split{chosen * (pruning.chosen == pruning.overall)}."
        )
    size = f"It has {len(record.leaves)} subgroups." if record.root.children else "It has no split."
    return [*sentences, size]


def _sample(words: Wording) -> str:
    record = words.record
    used, dropped = record.source.likelihood(1), record.dropped
    whole = f", among them all those of {count(dropped.subjects, 'subject')}" * bool(dropped.subjects)
    lost = f" Missing values excluded {count(dropped.rows, 'row')}{whole}." * bool(dropped.rows)
    return (
        f"The estimates for {words.response} rest on {count(used.n_obs, 'observation')} of "
        f"{count(used.n_subjects, 'subject')}.{lost}"
    )


def _estimation(record: FittedTree) -> str:
    return record.family.methods(record.inference)


def _selection(record: FittedTree) -> list[str]:
    selection, grown = record.selection, count(record.root.likelihood.n_subjects, "subject")
    if record.settings.refitted:
        return [f"The tree had been grown beforehand on {grown}, and was held fixed."]
    if selection.honest is not None:
        return [
            f"The tree was grown on a separate random share of {grown} (seed {selection.control.seed}), "
            "so these estimates are free of selection."
        ]
    if not record.root.children:
        return []
    return [
        "The same subjects chose the tree, and the subgroups' intervals and p-values do not allow for that."
    ]
