"""The package's error and warning, and helpers that word them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PENDING: ContextVar[list[str] | None] = ContextVar("pending warnings", default=None)
_INSIDE = ("longcart", "contextlib", "functools")


class LongCARTError(ValueError):
    """Bad input. The message gives the cause and the remedy.

    Examples
    --------
    >>> import longcart
    >>> try:
    ...     longcart.lmm("y ~ t", {"y": [], "t": [], "id": []}, group="id")
    ... except longcart.LongCARTError as error:
    ...     print(error)
    The data has no rows. Check the filter or the file that produced it.
    """


class LongCARTWarning(UserWarning):
    """The result stands, but something about the data or the fit deserves a look.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", LongCARTWarning)
    """


# Tracebacks then show the names by which users import the two.
LongCARTError.__module__ = LongCARTWarning.__module__ = "longcart"


def warn(*messages: str) -> None:
    """Warn at the first line outside this package: now, or at the end of a `gathering` block."""
    pending = _PENDING.get()
    if pending is not None:
        pending.extend(messages)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_inside(frame):
        frame = frame.f_back
        level += 1
    for message in dict.fromkeys(messages):  # Each once, in order.
        warnings.warn(message, LongCARTWarning, stacklevel=level)


def _is_inside(frame: FrameType) -> bool:
    """Tell whether a frame runs this package's code, or a wrapper around it."""
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in _INSIDE


@contextmanager
def silence() -> Iterator[list[str]]:
    """Keep the warnings of this block from the user. Yields the list that receives them."""
    pending: list[str] = []
    token = _PENDING.set(pending)
    try:
        yield pending
    finally:
        _PENDING.reset(token)


@contextmanager
def gathering() -> Iterator[None]:
    """Give each distinct warning of this block once, when it has ended without an error."""
    with silence() as pending:
        yield
    warn(*pending)


def examples(values: Iterable[object], most: int = 3) -> str:
    """List the first few values as a user would type them, with "..." if there are more."""
    shown: list[str] = []
    for value in values:
        if len(shown) == most:
            shown.append("...")
            break
        shown.append(_as_typed(value))
    return ", ".join(shown)


def _as_typed(value: object) -> str:
    plain = value.item() if hasattr(value, "item") else value  # NumPy's scalars become Python's.
    if isinstance(plain, str):
        return repr(str(plain)[:200])
    if isinstance(plain, float) and plain.is_integer() and abs(plain) < 1e15:
        return str(int(plain))
    return str(plain)


def suggestion(name: object, known: Iterable[object], closeness: float = 0.6) -> str:
    """Word a "did you mean" to append to a message. It is empty if none of the known names is close."""
    folded = {str(option).strip().casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1, cutoff=closeness)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def count(n: int, noun: str, plural: str | None = None) -> str:
    """Write a number with its noun: "1 row", "2,000 rows"."""
    if n != 1:
        noun = plural or noun + "s"
    return f"{n:,} {noun}"
