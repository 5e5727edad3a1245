"""A progress bar that appears only once the work has proved slow."""

import sys
import time
from typing import Any

DELAY = 2.0  # seconds
LOOK = {"leave": False, "miniters": 0, "bar_format": "{l_bar}{bar}| {elapsed}"}


class Progress:
    """Tracks work done. `show` is True, False, or "auto" for slow work in a terminal or a notebook."""

    def __init__(self, show: bool | str = False, label: str = "") -> None:
        self._wanted = show is True or (show == "auto" and _someone_is_watching())
        self._due = time.monotonic() + (0.0 if show is True else DELAY)
        self._label, self._done = label, 0.0
        self._bar: Any = None

    def advance(self, share: float) -> None:
        """Add this share of the whole work to what is done."""
        share = min(share, 1.0 - self._done)
        self._done += share
        if self._bar is not None:
            self._bar.update(share)
        elif self._wanted and time.monotonic() >= self._due:
            self._bar = _bar_class()(total=1, initial=self._done, desc=self._label, **LOOK)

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
