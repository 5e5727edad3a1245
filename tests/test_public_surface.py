"""Every public function, method and class is fully documented, and typed so that an editor can help."""

import ast
import builtins
import doctest
import inspect
import re
from typing import Any, Literal, get_args, get_origin, get_overloads, get_type_hints

import pytest
from docx.document import Document
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import longcart
from longcart.data.subjects import DAYS
from longcart.families import FAMILIES
from longcart.inference.questions import METHODS
from longcart.instability.outcome import TESTS
from longcart.instability.pvalues import ADJUSTMENTS
from longcart.report.table import Paragraph
from longcart.report.tables import KINDS
from longcart.resampling.crossvalidation import RULES
from longcart.results import choices

# The names that annotations use, but that the package imports only for type checkers.
LAZY_NAMES = {"Axes": Axes, "Figure": Figure, "TreeResult": longcart.TreeResult, "WordDocument": Document}
USER_TABLES = {"data", "newdata", "history"}  # They come from any of several libraries, and so may be Any.

EXPORTED = [getattr(module, name) for module in (longcart, longcart.datasets) for name in module.__all__]
CLASSES = [*filter(inspect.isclass, EXPORTED), Paragraph]  # methods() returns a Paragraph.


def own_members(cls):
    """List the public members that a class defines, or inherits from another class of the package."""
    members = []
    for base in cls.__mro__:
        if base.__module__.startswith("longcart"):
            members += [member for name, member in vars(base).items() if not name.startswith("_")]
    return members


MEMBERS = list(dict.fromkeys(member for cls in CLASSES for member in own_members(cls)))
FUNCTIONS = list(filter(inspect.isfunction, EXPORTED + MEMBERS))
GETTERS = [member.fget for member in MEMBERS if isinstance(member, property)]


def each(things):
    return pytest.mark.parametrize("public", things, ids=lambda thing: thing.__qualname__)


def sections(public):
    """Give the text of each section of a NumPy-style docstring, by its heading."""
    parts = re.split(r"(?m)^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(public.__doc__))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(section):
    """Give the heading line and the indented description of each entry of a section."""
    found = re.findall(r"(?m)^(\S.*)\n((?:(?: .*)?\n)*)", section + "\n")
    return [(heading, description.strip()) for heading, description in found]


def documented_types(function):
    """Give the text after the colon of each documented parameter, by name."""
    headings = [heading for heading, _ in entries(sections(function).get("Parameters", ""))]
    return dict(heading.split(" : ") for heading in headings)


def parameters(function):
    return [one for one in inspect.signature(function).parameters.values() if one.name != "self"]


def hints(function):
    return get_type_hints(function, localns=LAZY_NAMES)


def parts_of(annotation):
    """Yield an annotation and all that is nested in it."""
    yield annotation
    for argument in get_args(annotation):
        yield from parts_of(argument)


def literal_words(annotation):
    literals = [part for part in parts_of(annotation) if get_origin(part) is Literal]
    return {value for literal in literals for value in get_args(literal) if isinstance(value, str)}


def test_no_public_member_escapes_these_tests():
    assert len(MEMBERS) == len(GETTERS) + sum(map(inspect.isfunction, MEMBERS))
    assert {longcart.lmm, longcart.datasets.load_pbcseq, longcart.ModelResult.means} <= set(FUNCTIONS)
    assert longcart.TreeResult.nodes.fget in GETTERS


@each(FUNCTIONS + GETTERS + CLASSES)
def test_the_first_line_stands_alone(public):
    summary = inspect.cleandoc(public.__doc__).split("\n\n")[0]
    assert re.fullmatch(r"[A-Z].*\.", summary)
    assert not summary.startswith(("The same", "Their ", "Those", "As in"))


@each(FUNCTIONS)
def test_every_parameter_is_described_in_order(public):
    assert list(documented_types(public)) == [one.name for one in parameters(public)]
    for heading, description in entries(sections(public).get("Parameters", "")):
        assert re.fullmatch(r"[A-Z].*\.", description, re.DOTALL), heading
        assert not description.startswith("As in"), heading


@each(FUNCTIONS)
def test_documented_defaults_are_the_real_ones(public):
    documented = documented_types(public)
    for parameter in parameters(public):
        text = documented[parameter.name]
        _, has_default, default = text.partition(", default ")
        if has_default:
            assert ast.literal_eval(default) == parameter.default, parameter.name
        else:
            assert text.endswith(", optional") == (parameter.default is not parameter.empty), parameter.name


@each(FUNCTIONS)
def test_what_is_returned_is_described(public):
    returned = entries(sections(public).get("Returns", ""))
    if hints(public)["return"] is type(None):
        assert not returned
    else:
        ((_, description),) = returned
        assert description.endswith(".")


@each(FUNCTIONS + [cls for cls in CLASSES if not issubclass(cls, Exception)])
def test_the_example_shows_output_and_can_be_pasted(public):
    """pytest runs examples among their module's names, which a reader who copies one does not have."""
    examples = doctest.DocTestParser().get_examples(sections(public)["Examples"])
    assert any(example.want for example in examples)
    used, defined = set(), set(dir(builtins))
    for node in ast.walk(ast.parse("".join(example.source for example in examples))):
        if isinstance(node, ast.alias):
            defined.add(node.asname or node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Name):
            used.add(node.id)
    assert used <= defined


@each(CLASSES)
def test_a_class_says_what_makes_it(public):
    found = sections(public)
    assert "Examples" in found
    assert issubclass(public, Exception) or "See Also" in found or "Attributes" in found


@each(FUNCTIONS + GETTERS)
def test_only_user_tables_are_any(public):
    for version in [public, *get_overloads(public)]:
        annotations = hints(version)
        assert set(annotations) == {"return", *(one.name for one in parameters(version))}
        assert Any not in parts_of(annotations["return"])
        assert {name for name, annotation in annotations.items() if annotation is Any} <= USER_TABLES


@each(FUNCTIONS)
def test_choices_are_literals_and_are_all_documented(public):
    documented, annotations = documented_types(public), hints(public)
    for parameter in parameters(public):
        words = literal_words(annotations[parameter.name])
        assert words == set(re.findall(r'"([\w-]+)"', documented[parameter.name])), parameter.name
        if isinstance(parameter.default, str):
            assert parameter.default in words, parameter.name


@pytest.mark.parametrize(
    ("alias", "accepted"),
    [
        (choices.Adjustment, ADJUSTMENTS),
        (choices.ContrastMethod, METHODS),
        (choices.FamilyName, FAMILIES),
        (choices.GeneralizedName, [name for name, family in FAMILIES.items() if not family.is_linear]),
        (choices.InstabilityKind, ["auto", *TESTS]),
        (choices.PruningRule, RULES),
        (choices.TableKind, KINDS),
        (choices.TimeUnit, DAYS),
    ],
)
def test_literals_are_the_choices_that_lower_layers_accept(alias, accepted):
    assert set(get_args(alias)) == set(accepted)


@pytest.mark.parametrize(("name", "alias"), [("baseline", choices.BaselineRule), ("vcov", choices.ErrorKind)])
def test_literals_are_the_choices_that_an_error_lists(name, alias):
    listed = ", ".join(map(repr, get_args(alias)))
    with pytest.raises(longcart.LongCARTError, match=f"{name} must be one of {listed}, not"):
        longcart.longcart("y ~ t", {}, group="id", patvars="x", **{name: "other"})


@each([longcart.ModelResult.anova, longcart.TreeResult.plot_profiles, longcart.TreeResult.predict])
def test_overloads_differ_in_their_results_but_not_in_their_arguments(public):
    overloads = get_overloads(public)
    assert len({hints(version)["return"] for version in overloads}) == len(overloads) > 1
    for version in overloads:
        assert [one.name for one in parameters(version)] == [one.name for one in parameters(public)]
