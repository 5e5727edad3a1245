"""The package's error and warning, and helpers that word them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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


LongCARTError.__module__ = LongCARTWarning.__module__ = "longcart"


def warn(*messages: str) -> None:
    """Warn at the first line outside this package: now, or at the end of a `gathering` block."""
    if (pending := _PENDING.get()) is not None:
        pending.extend(messages)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(messages):
        warnings.warn(message, LongCARTWarning, stacklevel=level)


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
    """A few values as a user would type them."""
    shown: list[str] = []
    for value in values:
        if len(shown) == most:
            return ", ".join([*shown, "..."])
        plain = value.item() if hasattr(value, "item") else value
        if isinstance(plain, float) and plain.is_integer() and abs(plain) < 1e15:
            plain = int(plain)
        shown.append(repr(str(plain)[:40]) if isinstance(plain, str) else str(plain))
    return ", ".join(shown)


def suggestion(name: object, known: Iterable[object], closeness: float = 0.6) -> str:
    """A "did you mean" to append if one of the known names is close, and nothing otherwise."""
    folded = {str(option).strip().casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1, cutoff=closeness)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def count(n: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun: "1 row", "2,000 rows"."""
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"
