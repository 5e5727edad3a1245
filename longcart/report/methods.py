"""A paragraph for a manuscript that is true of one fit."""

from longcart._common.column import DATE, DURATION
from longcart._common.errors import count
from longcart._version import __version__
from longcart.fitted import review
from longcart.fitted.selection import Pruning
from longcart.fitted.tree import FittedTree
from longcart.report import focus
from longcart.report.tables.structure import ADJUSTMENTS, simulations
from longcart.report.wording import Wording, listed
from longcart.tree.grow import GrowthSettings

CITATION = (
    "Kundu and Harezlak, 2019, Regression trees for longitudinal data with baseline covariates, "
    "Biostatistics & Epidemiology 3(1), 1–22"
)


def describe(words: Wording) -> str:
    """Write the methods paragraph of a tree, or of a single model."""
    record = words.record
    sentences = []
    if record.variables:
        sentences.append(
            f"We looked for subgroups with different trajectories by the LongCART method ({CITATION})."
        )
    sentences += [_model(part) for part in words.responses]
    sentences += _clock(words)
    if record.variables:
        sentences += _sharing(words)
        sentences += _other_responses(words)
        sentences += _testing(words)
        sentences += [_splitting(record), _pruning(record.selection.pruning), _size(record)]
        sentences += [sentence for part in words.responses for sentence in _borrowing(part)]
    sentences += [_sample(part) for part in words.responses]
    sentences += [part.family.methods(part.inference) for part in record.responses]
    sentences += _selection(record)
    sentences.append(f"We used the Python package longcart, version {__version__}.")
    return " ".join(dict.fromkeys(sentences))  # Several responses may give the same sentence.


def _model(words: Wording) -> str:
    record = words.record
    opening = "Each node held" if record.variables else "We fitted"
    event = f" (the event is {words.event})" if record.design.outcomes else ""
    if record.design.random:
        text = (
            f"{opening} a {record.family.model_word} mixed model for {words.response}{event}, with "
            f"{_fixed_effects(words)}, and {_random_effects(words)}."
        )
    else:
        text = (
            f"{opening} a mixed model for repeated measures of {words.response}, with "
            f"{_fixed_effects(words)}."
        )
    if record.design.covariance:
        text += f" {record.covariance.describe(words.name)}"
    weights = record.settings.reading.weights
    if weights:
        text += f" Error variances were inversely proportional to {words.name(weights)}."
    return text


def _fixed_effects(words: Wording) -> str:
    design = words.record.design
    terms = list(dict.fromkeys(words.term_name(block) for block in design.fixed if block))
    if not terms:
        text = "a fixed mean"
    elif len(terms) == 1:
        text = f"a fixed effect of {terms[0]}"
    else:
        text = f"fixed effects of {listed(terms)}"
    if design.offsets:
        text += f", the offset {listed(list(design.offsets))}"
    return text


def _random_effects(words: Wording) -> str:
    design = words.record.design
    blocks = [block for group in design.random for block in group]
    effects = [f"slope for {words.term_name(block)}" if block else "intercept" for block in blocks]
    text = f"a random {listed(effects)} for each subject"
    if len(design.random) > 1:
        text += " (in independent groups)"
    if design.grouping.site:
        text += f" and a random intercept for each {words.name(design.grouping.site)}"
    return text


def _sharing(words: Wording) -> list[str]:
    terms = list(dict.fromkeys(map(words.term_name, words.record.design.shared)))
    if not terms:
        return []
    return [
        f"All subgroups shared their coefficients for {listed(terms)}, which were estimated in alternation "
        "with the tree."
    ]


def _clock(words: Wording) -> list[str]:
    """Say how dates and durations became numbers."""
    design = words.record.design
    reading = words.record.settings.reading
    if reading.time_unit is None:
        return []
    temporal = [name for name, kind in design.inputs.items() if kind in (DATE, DURATION)]
    clocks = [name for name in temporal if name not in design.lengths]
    if not clocks and not design.lengths:  # The unit can then only be that of time=.
        clocks = [str(reading.time)]
    sentences = []
    if clocks:
        names = listed([words.name(name) for name in clocks])
        sentences.append(f"We counted {names} in {reading.time_unit} since each subject's first visit.")
    if design.lengths:
        sentences.append(f"The exposure was measured in {reading.time_unit}.")
    return sentences


def _other_responses(words: Wording) -> list[str]:
    if not words.record.is_one_of_several:
        return []
    names = listed([words.renamed(label) for label in words.record.selection.several])
    return [f"The splits were chosen by {names} together, each with a mixed model of its own."]


def _testing(words: Wording) -> list[str]:
    record = words.record
    control = record.selection.control
    names = listed([words.variable(k) for k in range(len(record.variables))])
    tests = "robust (sandwich) score tests" if control.test == "robust" else "score tests"
    if record.selection.focus:
        target = f"{focus.in_words(words)}, and that alone,"
    elif record.selection.several:
        target = "the coefficients of all the responses together"
    else:
        target = "the coefficients"
    simulated = f", with p-values from {simulations(control)}" if control.nsim else ""
    sentences = [
        f"The candidate baseline variables were {names}.",
        f"In each node, {tests} asked whether {target} differed by each variable{simulated}.",
    ]
    if record.site:
        flips = "" if control.nsim else ", and where they were few the p-values came from sign flips"
        sentences.append(
            f"The values of {words.name(record.site)} were the independent units of these tests{flips}."
        )
    return sentences


def _splitting(record: FittedTree) -> str:
    control = record.selection.control
    if control.adjust == "none":
        adjusted = "without adjustment"
    else:
        adjusted = f"after the {ADJUSTMENTS[control.adjust]} adjustment"
    if record.selection.focus:
        best = "the largest Wald statistic"
    elif record.selection.several:
        best = "the highest summed likelihood"
    elif record.design.covariance:
        best = "the highest likelihood given the node's covariance"
    else:
        best = "the highest likelihood"
    minbucket = control.minbucket or 1
    limits = f"at least {count(minbucket, 'subject')} on each side"
    if control.maxdepth < GrowthSettings().maxdepth:
        limits += f" and the tree at most {count(control.maxdepth, 'split')} deep"
    return (
        f"A node of at least {max(control.minsplit, 2 * minbucket):,} subjects was split if its smallest "
        f"p-value was below {control.alpha:g} {adjusted}, at the cut with {best}, keeping {limits}."
    )


def _pruning(pruning: Pruning) -> str:
    if pruning.overall is None:
        return "The tree was not pruned."
    validation = f"{pruning.folds}-fold cross-validation"
    if pruning.size is not None:
        opening = f"After {validation} (seed {pruning.seed}), the" if pruning.folds else "The"
        return (
            f"{opening} tree was pruned to at most {count(pruning.size, 'subgroup')}, a size that we chose, "
            "by removing its weakest splits."
        )
    pruned = f"The tree was pruned at a cost of {pruning.overall:.4g} for each split"
    if pruning.chosen != pruning.overall:
        return f"{pruned}."
    if pruning.rule == "1se":
        validation += " with the one-standard-error rule"
    return f"{pruned}, chosen by {validation} (seed {pruning.seed})."


def _size(record: FittedTree) -> str:
    return f"It has {len(record.leaves)} subgroups." if record.root.children else "It has no split."


def _borrowing(words: Wording) -> list[str]:
    names = [words.node(leaf) for leaf in review.borrowers(words.record)]
    if not names:
        return []
    of = f" of {words.response}" if words.record.selection.several else ""
    return [
        f"{listed(names)} had too few subjects to estimate the covariance{of}, and kept that of the node "
        "above, rescaled."
    ]


def _sample(words: Wording) -> str:
    used = words.record.source.likelihood(1)
    dropped = words.record.dropped
    text = (
        f"The estimates for {words.response} rest on {count(used.n_obs, 'observation')} of "
        f"{count(used.n_subjects, 'subject')}."
    )
    if not dropped.rows:
        return text
    lost = count(dropped.rows, "row")
    if dropped.subjects:
        lost += f", among them all those of {count(dropped.subjects, 'subject')}"
    return f"{text} Missing values excluded {lost}."


def _selection(record: FittedTree) -> list[str]:
    """Say whether the subjects behind the estimates also chose the tree."""
    selection = record.selection
    grown = count(record.root.likelihood.n_subjects, "subject")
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
