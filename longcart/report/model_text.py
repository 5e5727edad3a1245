"""One response's model in sentences: its terms, how each was coded, and its random effects."""

from longcart._common.column import CATEGORY
from longcart.fitted.focus import anchor_of
from longcart.formula.design import Block, Part, parts_of, width
from longcart.report.phrases import DEGREES, POLYNOMIALS, SPLINES, Phrase, figure, listed
from longcart.report.wording import Wording, has_trends


def kind_and_effects(words: Wording) -> str:
    """Describe a model, as in "a linear mixed model for y, with a fixed effect of t and a random …"."""
    design = words.record.design
    response = words.factor_in_prose(design.response)
    if words.has_named_event:
        response += f" (the event was {words.event})"
    if not design.random:
        return f"a mixed model for repeated measures of {response}, with {_fixed_effects(words)}"
    return (
        f"a {words.record.family.model_word} mixed model for {response}, with {_fixed_effects(words)}, and "
        f"{_random_effects(words)}"
    )


def details(words: Wording) -> list[str]:
    """List the sentences that follow `kind_and_effects`, with all else that defines the model."""
    record = words.record
    sentences = [*transforms(words), *_categories(words), *offsets(words)]
    if record.design.covariance:
        sentences.append(record.covariance.describe(words.name))
    weights = record.settings.reading.weights
    if weights:
        sentences.append(f"Error variances were inversely proportional to {words.name(weights)}.")
    return sentences


def terms_in_prose(words: Wording, blocks: tuple[Block, ...]) -> list[str]:
    """Name each term but the intercept, once."""
    names = []
    for block in filter(None, blocks):
        if len(block) == 1:
            names.append(words.factor_in_prose(block[0].factor))
        else:
            names.append(" × ".join(_in_product(words, part) for part in block))
    return list(dict.fromkeys(names))


def _in_product(words: Wording, part: Part) -> str:
    phrase = words.phrase(part.factor)
    if phrase.is_basis or phrase.function == "cut":
        return words.factor_in_prose(part.factor)
    return words.in_product(part, words.factor_name(part.factor))


def _fixed_effects(words: Wording) -> str:
    fixed = words.record.design.fixed
    terms = terms_in_prose(words, fixed)
    if not terms:
        return "a fixed mean"
    text = f"a fixed effect of {terms[0]}" if len(terms) == 1 else f"fixed effects of {listed(terms)}"
    return text if words.record.design.has_intercept else f"{text} (no intercept)"


def _random_effects(words: Wording) -> str:
    design = words.record.design
    effects = []
    for block in design.random_blocks:
        name = words.term_name(block)
        if not block:
            effects.append("a random intercept")
        elif width(block) > 1 or any(part.levels for part in block):
            is_curve = words.phrase(block[0].factor).is_basis
            effects.append(f"random effects of {'the ' if is_curve else ''}{name}")
        else:
            effects.append(f"a random slope in {name}")
    text = f"{listed(list(dict.fromkeys(effects)))} for each subject"
    sizes = design.random_sizes
    if len(sizes) > 1:
        text += " (uncorrelated)" if max(sizes) == 1 else " (in sets that were independent of each other)"
    elif sizes[0] > 1:
        text += " (allowed to be correlated)"
    if design.grouping.site:
        text += f", and a random intercept for each {words.name(design.grouping.site)}"
    return text


def offsets(words: Wording) -> list[str]:
    """Describe each offset, as an exposure where it is one."""
    sentences = []
    for text in words.record.design.offsets:
        exposure = words.phrase(text).logged
        if exposure is not None and words.record.family.has_exposure:
            sentences.append(
                f"Counts were modelled as rates, with {exposure.name()} as the exposure (its logarithm was "
                "an offset)."
            )
        else:
            sentences.append(
                f"The model included {words.factor_in_prose(text)} as an offset, with its coefficient fixed "
                "at 1."
            )
    return sentences


def transforms(words: Wording) -> list[str]:
    """Define the splines, polynomials, scalings and changes of slope that the model has."""
    design = words.record.design
    in_terms = [part.factor for part in parts_of((*design.mean_blocks, *design.random_blocks))]
    sentences: list[str] = []
    knots: dict[str, set[float]] = {}
    for text in dict.fromkeys([design.response, *in_terms]):
        phrase = words.phrase(text)
        sentences += filter(None, map(_definition, phrase.steps()))
        hinge = phrase.hinge()
        if hinge and text != design.response:
            knots.setdefault(hinge.variable.name(), set()).add(hinge.knot)
    for name, places in knots.items():
        sentences.append(f"The slope in {name} could change at {_figures(sorted(places))}.")
    return list(dict.fromkeys(sentences))


def _definition(step: Phrase) -> str:
    if step.function in SPLINES:
        return f"We modelled {step.in_prose()} by {_spline(step)}."
    if step.function in POLYNOMIALS:
        degree = step.options["degree"] if step.function == "powers" else len(step.options["centres"])
        kind = "a polynomial" if step.function == "powers" else "an orthogonal polynomial"
        return f"We modelled {step.in_prose()} by {kind} of degree {degree}."
    if step.function == "scale":
        return _scaling(step)
    return ""


def _spline(step: Phrase) -> str:
    knots = step.options["knots"]
    if step.function == "ns":
        kind = "a natural cubic spline"
    elif step.function == "cubic":
        kind = "a periodic cubic spline" if step.options["periodic"] else "a natural cubic spline"
    elif 1 <= step.options["degree"] <= len(DEGREES):
        kind = f"a {DEGREES[step.options['degree'] - 1]} B-spline"
    else:
        kind = f"a B-spline of degree {step.options['degree']}"
    ends = [knots[0], knots[-1]]
    inner = [knot for knot in knots if knot not in ends]
    if not inner:
        interior = "no interior knot"
    else:
        interior = f"{'an interior knot' if len(inner) == 1 else 'interior knots'} at {_figures(inner)}"
    return f"{kind}, with {interior} and boundary knots at {_figures(ends)}"


def _scaling(step: Phrase) -> str:
    name = step.arguments[0].in_prose()
    centre, unit = step.options["subtract"], step.options["divide"]
    if centre is None:
        return "" if unit is None else f"We divided {name} by {_figures(unit)}."
    if unit is None:
        return f"We centred {name} at {_figures(centre)}."
    return f"We standardised {name} by subtracting {_figures(centre)} and dividing by {_figures(unit)}."


def _figures(values: float | list[float]) -> str:
    return listed([figure(value) for value in values]) if isinstance(values, list) else figure(values)


def _categories(words: Wording) -> list[str]:
    """Say which numbers and times were taken as categories, and what each factor's reference was."""
    design = words.record.design
    coded: dict[str, Part] = {}
    for part in parts_of(design.mean_blocks):
        if not part.levels or words.phrase(part.factor).is_condition:
            continue
        # A factor may keep all its levels in one term and lose its reference in another.
        if part.factor not in coded or len(part.suffixes) < len(part.levels):
            coded[part.factor] = part
    sentences, references = [], []
    for part in coded.values():
        phrase = words.phrase(part.factor)
        name = words.factor_in_prose(part.factor)
        reference = _reference(words, part)
        coding = f", with {reference} as the reference" if reference else _contrasts(part)
        is_labels = all(design.inputs[column] == CATEGORY for column in design.reads([part.factor]))
        if phrase.function == "cut":
            sentences.append(f"We grouped {phrase.in_prose()} into {_bands(words, part)}{coding}.")
        elif not is_labels or phrase.column == words.record.source.typical.time:
            sentences.append(f"We treated {name} as categorical{coding}.")
        elif reference:
            references.append(f"{reference} for {name}")
        elif coding:
            sentences.append(f"We treated {name} as categorical{coding}.")
    if references:
        opening = "The reference category was" if len(references) == 1 else "The reference categories were"
        sentences.append(f"{opening} {listed(references)}.")
    return sentences


def _reference(words: Wording, part: Part) -> str:
    """Name the level that a factor's coding sets to zero, if there is one."""
    level = anchor_of(words.record.design, part).value
    return "" if level is None else words.factor_level(part.factor, level)


def _contrasts(part: Part) -> str:
    """Describe a coding that has no reference level, unless it is a coefficient for each level."""
    if len(part.suffixes) == len(part.levels):
        return ""
    if has_trends(part):
        return ", with polynomial contrasts"
    is_centred = part.coding is not None and abs(part.coding.sum(axis=0)).max() < 1e-9
    return ", with contrasts that sum to zero" if is_centred else ", with contrasts that we specified"


def _bands(words: Wording, part: Part) -> str:
    names = listed([words.factor_level(part.factor, level) for level in part.levels])
    options = words.phrase(part.factor).options
    side = "lower" if options["right"] else "upper"
    cuts = options["breaks"][1:-1]
    if any(str(level).startswith(("(", "[")) for level in part.levels):
        return f"the bands {names}"
    return f"the bands {names}, cut at {_figures(cuts)} (a value at a cut went to the {side} band)"
