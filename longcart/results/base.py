"""What all results share: they cannot be changed, and they print."""

from longcart.report.table import Table


class Result:
    """A read-only result. A subclass sets its state through `_hold`, and says in `_view` how it prints."""

    def _hold(self, **state: object) -> None:
        """Set attributes from `__init__`, going round the refusal of `__setattr__`."""
        self.__dict__.update(state)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} cannot be changed.")

    def _view(self) -> Table:
        """Give the short table that a console or a notebook shows."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._view())

    def _repr_html_(self) -> str:
        return self._view()._repr_html_()
