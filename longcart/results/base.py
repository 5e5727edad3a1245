"""What all results share: they cannot be changed, and they print."""

from typing import Any

from longcart.report.table import Table


class Result:
    """Subclasses set their state in `__init__` through `_hold`, and give a short view of themselves."""

    def _hold(self, **state: Any) -> None:
        self.__dict__.update(state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def _view(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._view())

    def _repr_html_(self) -> str:
        return self._view().to_html()
