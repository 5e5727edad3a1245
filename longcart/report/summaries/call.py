"""The call of `longcart` that would give a tree."""

from longcart import families
from longcart._common.column import CATEGORY
from longcart._common.kinds import NOMINAL
from longcart.data.patvars import Variable
from longcart.fitted.tree import FittedTree
from longcart.tree.grow import GrowthSettings


def call_text(record: FittedTree) -> str:
    """A call that gives this tree, with the arguments that differ from their defaults."""
    formulas = [response.formula for response in record.selection.responses]
    formula = formulas if record.selection.several else formulas[0]
    given = ", ".join(f"{name}={value!r}" for name, value in _arguments(record).items() if value is not None)
    call = f"longcart({formula!r}, data, {given})"
    if record.is_one_of_several:
        call += f".response({record.design.response_label!r})"
    return call


def _arguments(record: FittedTree) -> dict[str, object]:
    """The keyword arguments, in the order in which they are shown. None stands for the default."""
    settings, selection = record.settings, record.selection
    reading = settings.reading
    family = _family(record)
    default_vcov = "robust" if reading.cluster else "model"
    arguments: dict[str, object] = {
        "group": record.design.group,
        "time": reading.time,
        "patvars": [_patvar(variable) for variable in record.variables],
        **_changed_rules(selection.control),
        "reml": True if any(part.settings.reml for part in record.responses) else None,
        "baseline": None if reading.baseline == "strict" else reading.baseline,
        "time_unit": reading.time_unit,
        "honest": selection.honest,
        "family": family,
        "focus": selection.focus,
        "focus_at": None
        if selection.focus_at is None
        else {name: list(values) for name, values in selection.focus_at.items()},
        "shared": settings.shared,
        "cluster": reading.cluster,
        "weights": reading.weights,
        "vcov": None if settings.vcov == default_vcov else settings.vcov,
        "seed": _seed(record),
    }
    if family is not None or record.design.covariance:  # The default test depends on these.
        arguments["test"] = selection.control.test
    return arguments


def _patvar(variable: Variable) -> str:
    """A variable's name, inside C() if it would not be taken as nominal by itself."""
    if variable.kind == NOMINAL and variable.source != CATEGORY and len(variable.levels) > 2:
        return f"C({variable.name})"
    return variable.name


def _changed_rules(control: GrowthSettings) -> dict[str, object]:
    """The rules of growth that differ from their defaults, apart from the seed and the focus."""
    default = GrowthSettings()
    return {
        name: value
        for name, value in vars(control).items()
        if value != getattr(default, name) and name not in ("seed", "focus")
    }


def _family(record: FittedTree) -> str | list[str] | None:
    names = [response.family for response in record.selection.responses]
    if all(families.FAMILIES.get(name) == families.DEFAULT for name in names):
        return None
    return names if record.selection.several else names[0]


def _seed(record: FittedTree) -> int | None:
    """The seed, if anything was drawn at random. Tests by site may be, where the sites are few."""
    control = record.selection.control
    if control.nsim or record.selection.honest or (record.site and control.seed):
        return control.seed
    return None
