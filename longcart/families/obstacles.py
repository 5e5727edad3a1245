"""Why a Gaussian model with a covariance term cannot be fitted, and what to do about it."""

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, count, examples
from longcart.formula.design import Design
from longcart.models.structured.fitter import Cause, Obstacle
from longcart.models.structured.model import StructuredModel

SIMPLER = {"us": ("toeph", "ar1h"), "toeph": ("ar1h",), "toep": ("ar1",), "csh": ("cs",), "ar1h": ("ar1",)}


def explain(design: Design, model: StructuredModel, subjects: Array) -> LongCARTError:
    """Give the error for subjects who have no fit."""
    term, subject = design.covariance, design.grouping.label
    assert term is not None
    fitter, written = model.fitter(subjects), term.spelt(subject)
    obstacle = fitter.own(None)
    assert isinstance(obstacle, Obstacle)
    if obstacle.cause is Cause.NO_RESIDUALS:
        return LongCARTError(
            f"The model leaves no residual variance: its terms account for {design.response_label!r} "
            "exactly. Check that the response is not computed from the terms."
        )
    if obstacle.cause is Cause.UNIDENTIFIED:
        return LongCARTError(
            f"The subjects have too few different visits to tell the random effects from {written}, as "
            "either could explain the same correlations. Leave out the random effects, or some of them, or "
            f"else {written}."
        )

    simpler = [term.spelt(subject, name) for name in SIMPLER.get(term.structure, ())]
    remedy = (
        f"Use a simpler covariance, such as {' or '.join(simpler)}" if simpler else "Use random effects alone"
    )
    if obstacle.cause is Cause.NOT_A_COVARIANCE:
        return LongCARTError(
            f"{written} has no estimate: the correlations that fit each subject's visits best contradict "
            f"each other, as too few subjects have all of the visits. {remedy}."
        )
    if obstacle.visit is None:
        return LongCARTError(
            f"{written} has no estimate, as the likelihood rises without end towards errors that do not "
            f"change within a subject. Check that {design.response_label!r} changes between visits, and "
            "that no row was copied."
        )
    n = int(fitter.together[obstacle.visit, obstacle.visit])
    last_resort = ""
    if "ar1h" in SIMPLER.get(term.structure, ()):
        last_resort = (
            " If it has no more subjects than means to estimate, or everyone has the same value there, it "
            f"can have no variance of its own, so use {term.spelt(subject, 'ar1')}."
        )
    return LongCARTError(
        f"{written} has no estimate: the model's terms and the other visits can explain "
        f"{design.response_label!r} exactly where {term.factor} is "
        f"{examples([term.visits[obstacle.visit]])}, a visit with {count(n, 'subject')}. If that is the "
        "baseline, and the response is a change from it or has it as a covariate, leave out its rows. "
        f"Otherwise too few subjects have that visit together with the others. {remedy}, or leave out that "
        f"visit.{last_resort}"
    )
