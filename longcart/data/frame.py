"""One way to read a column from any kind of table, without changing or copying the rest."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, suggestion

RESHAPE = (
    "longcart needs one row per visit. To reshape columns such as y_0, y_1 and y_2, use "
    "pandas.wide_to_long(data, stubnames='y', i='id', j='time', sep='_').reset_index(), or sep='' for y0, "
    "y1 and y2."
)


class Frame:
    """A pandas, polars or pyarrow table, or a dict of columns. Named index levels count as columns."""

    def __init__(self, data: Any, argument: str = "data", zones: Iterable[tuple[str, str]] = ()) -> None:
        """Wrap the table given as `argument`. `zones` has the time zone in which a fit read each date."""
        self.argument = argument
        self.zones = dict(zones)
        self.extra: dict[str, pd.Series] = {}  # Means within groups, and vectors of the caller's.
        if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
            data = _from_columns(data, argument)
        self._data = data
        self._library = _library_of(data, argument)
        if self._library == "pandas":
            self.index: pd.Index = data.index
            labels = list(data.columns)
            self._levels = [name for name in data.index.names if name is not None and name not in labels]
        else:
            self.index = pd.RangeIndex(data.shape[0])
            labels = data.columns if self._library == "polars" else data.column_names
            self._levels = []
        self._labels = labels
        self.names = [str(label) for label in (*labels, *self._levels)]
        self._places: dict[str, list[int]] = {}  # Several columns may have one name.
        for place, name in enumerate(self.names):
            self._places.setdefault(_canonical(name), []).append(place)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return _canonical(name) in self._places or name in self.extra

    def series(self, name: str, role: str) -> pd.Series:
        """The column that the caller named as `role`."""
        if name in self.extra:
            return self.extra[name]
        if name not in self:
            raise self.not_found(name, role)
        first, *others = (self._at(place) for place in self._places[_canonical(name)])
        if not all(first.equals(other) for other in others):
            raise LongCARTError(
                f"{self.argument} has {len(others) + 1} different columns named {name!r}. Rename or drop all "
                "but one, for example with data.loc[:, ~data.columns.duplicated()]."
            )
        return self.on_clock_of(name, first)

    def on_clock_of(self, name: str, dates: pd.Series) -> pd.Series:
        """Give dates with a time zone in the zone that this column had when it was first read."""
        if isinstance(dates.dtype, pd.ArrowDtype) and getattr(dates.dtype.pyarrow_dtype, "tz", None):
            dates = from_arrow(dates)
        if dates.dtype == object and name in self.zones:
            present = dates.dropna()
            if len(present) and all(isinstance(v, datetime.datetime) and v.tzinfo for v in present):
                dates = pd.to_datetime(dates, utc=True)
        if not isinstance(dates.dtype, pd.DatetimeTZDtype):
            return dates
        return dates.dt.tz_convert(self.zones.setdefault(name, _zone_name(dates)))

    def not_found(self, name: str, role: str) -> LongCARTError:
        """Make the error for a column that is not there, with its likeliest causes."""
        numbered = re.escape(name) + r"[\W_]?[a-zA-Z]{0,5}_?\d+"  # For y: y1, y_2 or y.week12.
        visits = [other for other in self.names if re.fullmatch(numbered, other)]
        hint = suggestion(name, self.names) or f" Its columns are {examples(self.names, 12)}."
        if len(self.names) == 1 and re.search(r"[;\t,|]", self.names[0]):
            hint += " The file was read with the wrong separator: pass sep= to pandas.read_csv()."
        if len(visits) > 1:
            hint += f" If {examples(visits)} are its visits, the data is wide. {RESHAPE}"
        return LongCARTError(f"{role} {name!r} is not a column of {self.argument}.{hint}")

    def duplicated(self, rows: Array) -> Array:
        """Tell which of these rows repeat an earlier one of them in every column."""
        same = np.zeros(len(rows), dtype=np.int64)  # Equal for rows that agree in the columns so far.
        for place in range(len(self.names)):
            values = self._at(place).take(rows)
            try:
                codes = pd.factorize(values)[0]
            except (TypeError, NotImplementedError):  # Lists and the like cannot be hashed.
                codes = pd.factorize(values.map(repr))[0]
            same = pd.factorize(same * (len(rows) + 1) + codes + 1)[0]
        return pd.Series(same).duplicated().to_numpy()

    def _at(self, place: int) -> pd.Series:
        """Give the column at this place in `names`."""
        if self._library == "pandas":
            return self._from_pandas(place)
        if self._library == "pyarrow":
            return self._from_pyarrow(place)
        return self._from_polars(place)

    def _from_pandas(self, place: int) -> pd.Series:
        data = self._data
        n_columns = len(self._labels)
        if place >= n_columns:
            return pd.Series(data.index.get_level_values(self._levels[place - n_columns]))
        return data[self._labels[place]] if data.columns.is_unique else data.iloc[:, place]

    def _from_pyarrow(self, place: int) -> pd.Series:
        values = self._data.column(place).to_pandas(integer_object_nulls=True)
        # A categorical that came from pandas has an order of levels that somebody chose.
        described = (self._data.schema.pandas_metadata or {}).get("columns", ())
        declared = {entry["name"] for entry in described if entry["pandas_type"] == "categorical"}
        return values if self.names[place] in declared else in_sorted_order(values)

    def _from_polars(self, place: int) -> pd.Series:
        column = self._data.to_series(place)
        if str(column.dtype).startswith("Enum"):
            levels = column.dtype.categories.to_list()
            return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
        if str(column.dtype).startswith("Categorical"):  # Its order of levels is that of the rows.
            return pd.Series(column.to_list())
        if column.dtype.is_integer() and (column.null_count() or "128" in str(column.dtype)):
            return pd.Series(column.to_list(), dtype=object)  # Floats would merge large ids.
        return column.to_pandas() if find_spec("pyarrow") else pd.Series(column.to_list())


def _library_of(data: object, argument: str) -> str:
    """Name the library whose table this is, without importing it, or refuse what is no table."""
    if isinstance(data, pd.DataFrame):
        return "pandas"
    library = type(data).__module__.partition(".")[0]
    if library in ("polars", "pyarrow") and hasattr(data, "shape") and len(data.shape) == 2:
        return library
    remedy = ""
    if isinstance(data, pd.Series):
        remedy = " For one row of a DataFrame, use .iloc[[k]]."
    elif isinstance(data, str) or hasattr(data, "__fspath__"):
        remedy = " Read the file first, for example with pandas.read_csv()."
    elif hasattr(data, "collect"):
        remedy = " Call .collect() on it first."
    raise LongCARTError(
        f"{argument} must be a pandas, polars or pyarrow table or a dict of columns, not "
        f"{type(data).__name__}.{remedy}"
    )


def from_arrow(series: pd.Series) -> pd.Series:
    """Convert a Series that Arrow holds to one of pandas' own types."""
    return series.array.__arrow_array__().to_pandas()


def in_sorted_order(series: pd.Series) -> pd.Series:
    """Sort the levels of an unordered Arrow dictionary, which lists them as the rows brought them."""
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def _canonical(name: str) -> str:
    """Give a name one spelling, whether its accents were typed as one character or as two."""
    return unicodedata.normalize("NFC", name)


def _zone_name(dates: pd.Series) -> str:
    """A name for the dates' zone that a file can hold. One that has none goes by its offset."""
    zone = dates.dt.tz
    name = re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", str(zone))  # dateutil prints a path.
    if is_zone(name):
        return name
    offset = pd.Timestamp("2000-01-01", tz=zone).strftime("%z")
    return f"{offset[:3]}:{offset[3:5]}"


def is_zone(name: str) -> bool:
    """Tell whether pandas knows a time zone of this name. One that could be a file's path is not tried."""
    if not re.fullmatch(r"[\w+:-]+(/[\w+-]+){0,2}", name, re.ASCII) or name.startswith("dateutil"):
        return False
    try:
        pd.Timestamp(0, tz=name)
    except (LookupError, ValueError, TypeError, OSError):
        return False
    return True


def _from_columns(data: Any, argument: str) -> pd.DataFrame:
    """Make a table of a dict of columns, a dict of one row's values, or a structured array."""
    try:
        if isinstance(data, Mapping) and data and all(pd.api.types.is_scalar(v) for v in data.values()):
            return pd.DataFrame([data])
        return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
    except (ValueError, TypeError) as error:
        lengths = {name: len(v) for name, v in dict(data).items() if hasattr(v, "__len__")}
        raise LongCARTError(
            f"The columns of {argument} do not form a table ({error}); their lengths are {lengths}. "
            "Give each column one value per row."
        ) from None
