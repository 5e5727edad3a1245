"""A progress bar that appears only once the work has proved slow."""

import sys
import time
from importlib import import_module, util
from typing import Protocol

DELAY = 2.0  # seconds
LOOK = {"leave": False, "miniters": 0, "bar_format": "{l_bar}{bar}| {elapsed}"}


class _TqdmBar(Protocol):
    def update(self, n: float) -> object: ...

    def close(self) -> None: ...


class Progress:
    """Tracks work done. `show` is True, False, or "auto" for slow work in a terminal or a notebook."""

    def __init__(self, show: bool | str = False, label: str = "") -> None:
        self._wanted = show is True or (show == "auto" and _someone_is_watching())
        self._due = time.monotonic() + (0.0 if show is True else DELAY)
        self._label = label
        self._done = 0.0
        self._bar: _TqdmBar | None = None

    def advance(self, share: float) -> None:
        """Add this share of the whole work to what is done."""
        share = min(share, 1.0 - self._done)
        self._done += share
        if self._bar is not None:
            self._bar.update(share)
        elif self._wanted and time.monotonic() >= self._due:
            self._bar = _open_bar(self._label, self._done)

    def tick(self) -> None:
        """Show that work is going on, although nothing more is finished."""
        self.advance(0)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _in_notebook() -> bool:
    if "IPython" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _someone_is_watching() -> bool:
    if _in_notebook():
        return True
    # A program may have replaced sys.stderr by None, or by an object that can only write.
    return hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty())


def _open_bar(label: str, done: float) -> _TqdmBar:
    widgets = _in_notebook() and util.find_spec("ipywidgets") is not None
    module = import_module("tqdm.notebook" if widgets else "tqdm")
    return module.tqdm(total=1, initial=done, desc=label, **LOOK)
