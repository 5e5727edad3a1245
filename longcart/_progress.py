"""A progress bar that appears only once the work has proved slow."""

import sys
import time
from typing import Any

DELAY = 2.0  # seconds


class Progress:
    """Counts work done. `show` is True, False, or "auto" for slow work in a terminal or a notebook."""

    def __init__(self, show: bool | str = False, total: int = 0, label: str = "", unit: str = "it") -> None:
        self._wanted = show is True or (show == "auto" and _someone_is_watching())
        self._due = time.monotonic() + (0.0 if show is True else DELAY)
        self._options = {"total": total, "desc": label, "unit": unit, "leave": False, "miniters": 0}
        self._done = 0
        self._bar: Any = None

    def advance(self, amount: int = 1) -> None:
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif self._wanted and time.monotonic() >= self._due:
            self._bar = _bar_class()(initial=self._done, **self._options)

    def tick(self) -> None:
        """Show that work is going on, although nothing more is finished."""
        self.advance(0)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _someone_is_watching() -> bool:
    return _in_notebook() or bool(getattr(sys.stderr, "isatty", bool)())


def _bar_class() -> Any:
    from importlib import import_module, util

    widgets = _in_notebook() and util.find_spec("ipywidgets") is not None
    return import_module("tqdm.notebook" if widgets else "tqdm").tqdm
