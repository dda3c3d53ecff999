"""Observations as an xarray Dataset, and as the plain arrays that kernels take."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..runtime.errors import InputError, unknown_name
from . import months

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "year": 31557600}
# This mean length is for durations. Dates are counted in the calendar's own months.
SECONDS["month"] = SECONDS["year"] // 12
# netCDF's default fill is 9.97e36; the codes below are what archives write without declaring them.
_FILL_CODES = (
    -999999.0,
    -99999.0,
    -9999.0,
    -999.0,
    -9999.9,
    -999.9,
    -999.99,
    -32767.0,
    -32768.0,
    -1e34,
    1e20,
)
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999, 32767, 65535, 2147483647)
_NETCDF_FILL = 9.969209968386869e36
_RESERVED = ("y", "truth", "time", "obs", "state")
_PER_COMPONENT = ("position", "error", "field")


def observations(
    times: Any,
    y: Any,
    *,
    names: Sequence[str] | None = None,
    time_unit: str | None = None,
    missing: float | Sequence[float] | None = None,
    inputs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Make a record from arrays of times and observations.

    Args:
        times: Increasing numbers or dates, shaped (time,).
        y: Shaped (time, obs), or (time,) for one component. NaN or a mask marks a missing component.
        names: A name for each component.
        time_unit: For dates, the model's unit of time: second, minute, hour, day (the default), week,
            month (of the calendar) or year (365.25 days). Its clock starts at the first date.
        missing: Codes that mean missing. Any other apparent code, such as -999999, is an error;
            an empty list declares that every value is real.
        inputs: Known series by name, each shaped (time, ...), which the model reads with `self.input`.
            `position`, `error` and `field` may be shaped (time, obs, ...), with a value for each component.

    Returns:
        A Dataset with `y(time, obs)`, and a variable for each input.
    """
    if names is None and isinstance(y, pd.DataFrame):
        names = [str(column) for column in y.columns]
    data = time_axis(times, time_unit)
    values = real_array(y, "y")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != data.sizes["time"] or values.shape[1] == 0:
        raise InputError(
            f"y must have shape ({data.sizes['time']}, components), a row a time; got {np.shape(y)}. "
            "Keep every row and mark unobserved entries with NaN."
        )
    names = [f"y{i}" for i in range(values.shape[1])] if names is None else [str(name) for name in names]
    if len(names) != values.shape[1]:
        raise InputError(
            f"names has {len(names)} entries, but y has {values.shape[1]} components. Give one name for each "
            "column of y."
        )
    values = mark_missing(values, names, missing)
    if time_unit is None and "time_unit" not in getattr(times, "attrs", ()) and (note := _unit_note(data)):
        logging.getLogger(__name__).warning("%s", note)
        data.attrs["notes"] = note
    return with_inputs(data.assign(y=(("time", "obs"), values)).assign_coords(obs=names), inputs, missing)


def _unit_note(data: xr.Dataset) -> str:
    """The default unit is seldom meant for a monthly or yearly record."""
    gaps = np.diff(model_times(data))
    if Clock.of(data) is None or len(gaps) < 2 or gaps.min() < 28:
        return ""
    unit = "year" if gaps.min() >= 365 else "month"
    return (
        f"The dates are a {unit} or more apart, and the model will count them in days. Set "
        f"time_unit='{unit}' if its rates are per {unit}, or time_unit='day' if days are meant."
    )


def with_inputs(data: xr.Dataset, inputs: Any, missing: Any = ()) -> xr.Dataset:
    """The data with a variable for each input. Other data may stand for the inputs that they hold."""
    if isinstance(inputs, xr.Dataset):
        inputs = inputs_of(inputs)
    if not isinstance(inputs, Mapping | pd.DataFrame | None):
        raise InputError(f"inputs must map names to series, like {{'rain': values}}; got {inputs!r:.60}.")
    for name, given in ({} if inputs is None else inputs).items():
        if not isinstance(name, str) or not name or "/" in name or name in _RESERVED:
            raise InputError(
                f"An input cannot be called {name!r}. Use text with no slash, and none of {_RESERVED}."
            )
        data = data.assign({name: _input_variable(name, given, data, missing)})
    return data


def inputs_of(data: xr.Dataset) -> dict[str, xr.DataArray]:
    """Every series of numbers in the data, but for the observations and what a simulation drew."""
    return {
        str(name): data[name].transpose("time", *["obs"] * ("obs" in own.dims), ...)
        for name, own in data.variables.items()
        if name not in _RESERVED and "time" in own.dims and "substep" not in own.dims
        if own.dtype.kind in "biuf"
    }


def _input_variable(name: str, given: Any, data: xr.Dataset, missing: Any) -> xr.Variable:
    label, count, attrs = f"The input {name!r}", data.sizes["time"], {"role": "input"}
    is_per_component = name in _PER_COMPONENT and np.ndim(given) > 1
    is_per_component = is_per_component and np.shape(given)[1] == data.sizes.get("obs", np.shape(given)[1])
    if isinstance(given, pd.Series | pd.DataFrame) and isinstance(given.index, pd.DatetimeIndex):
        index = given.index.tz_convert(None) if given.index.tz else given.index
        given = xr.DataArray(real_array(given, label), dims=("time", "column")[: given.ndim])
        given = given.assign_coords(time=index.to_numpy())
    if isinstance(given, xr.DataArray) and "time" in given.dims:
        is_per_component |= "obs" in given.dims
        given = _at_times(given, data, label).transpose("time", *["obs"] * ("obs" in given.dims), ...)
        # One that is an input already has had its codes declared.
        missing, attrs = (
            () if given.attrs.get("role") == "input" and missing is None else missing,
            given.attrs | attrs,
        )
    numbers = real_array(given, label)
    if numbers.shape[:1] != (count,) or not numbers.size:
        raise InputError(
            f"{label} must have a value for each of the {count} times; got shape {numbers.shape}."
        )
    if is_per_component and numbers.shape[1] != data.sizes.get("obs", numbers.shape[1]):
        raise InputError(f"{label} has {numbers.shape[1]} components, and y has {data.sizes['obs']}.")
    if np.isinf(numbers).any():
        raise InputError(f"{label} is infinite in row {np.argwhere(np.isinf(numbers))[0, 0]}. Correct it.")
    values = mark_missing(numbers.reshape(-1, 1), [name], missing).reshape(numbers.shape)
    if (kind := np.asarray(given).dtype.kind) in "biu" and not np.isnan(values).any():
        values = values.astype(bool if kind == "b" else int)
    dims = ["time", *["obs"] * is_per_component]
    return xr.Variable([*dims, *(f"{name}_dim{n}" for n in range(values.ndim - len(dims)))], values, attrs)


def _at_times(series: xr.DataArray, data: xr.Dataset, label: str) -> xr.DataArray:
    """A series that has times of its own is matched by them."""
    if "time" not in series.coords:
        return series
    own, wanted = series.get_index("time"), data.get_index("time")
    if not own.is_unique:
        raise InputError(f"{label} has two values at time {own[own.duplicated()][0]}. Keep one.")
    rows = own.get_indexer(wanted)
    if own.dtype.kind in "fi" and wanted.dtype.kind == "f" and own.is_monotonic_increasing:
        rows = own.astype(float).get_indexer(wanted, "nearest", tolerance=1e-12 * abs(wanted).max())
    if (rows < 0).any():
        raise InputError(f"{label} has no value at time {wanted[rows.argmin()]}. Give it one at every time.")
    return series.isel(time=rows)


def mark_missing(y: Any, names: Sequence[str], missing: Any) -> np.ndarray:
    """A copy of y(time, obs) with NaN for the declared codes. Undeclared ones are refused."""
    values = real_array(y, "y")
    codes = real_array([] if missing is None else missing, "missing").ravel()
    values[are_codes(values, codes)] = np.nan
    if missing is None or codes.size:
        _refuse_fill_values(values, names, looks_like_fill(values), codes)
    _refuse_infinite(values)
    return values


def time_axis(times: Any, time_unit: str | None = None) -> xr.Dataset:
    """An empty Dataset with checked times, and for dates the clock that maps them to model time."""
    if np.ndim(times) != 1 or len(times) == 0:
        raise InputError(
            "times must be a non-empty sequence of numbers or dates, as numpy.arange or pandas.date_range "
            f"gives; got shape {np.shape(times)}."
        )
    index = pd.Index(np.ma.filled(times, np.nan) if np.ma.is_masked(times) else np.asarray(times))
    if index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d-\d\d").all():
        index = pd.to_datetime(index, format="ISO8601", utc=True, errors="coerce")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("datetime64", "datetime", "date"):
        dates = pd.to_datetime(index, utc=True).tz_localize(None)
        # The time axis of other data brings their clock.
        given = times.attrs if isinstance(times, xr.DataArray) else {}
        if (unit := time_unit or given.get("time_unit", "day")) not in list(SECONDS):
            raise InputError(unknown_name("time_unit", unit, SECONDS))
        # On the coordinate, the clock survives selection, arithmetic and netCDF.
        clock = {"time_unit": unit, "time_origin": given.get("time_origin", dates[0].isoformat())}
        data = xr.Dataset(coords={"time": ("time", dates.to_numpy(), clock)})
    elif time_unit is not None:
        raise InputError(
            "time_unit applies to dates only, and these times are numbers. Leave it out; or, if they "
            "stand for dates, read them with a date_format like '%Y' or 'seconds since 1970-01-01'."
        )
    else:
        data = xr.Dataset(coords={"time": real_array(times, "times")})
    model_times(data)
    return data


class Clock(NamedTuple):
    """How dates become the model's time. The fields are attributes of a dated `time` coordinate."""

    time_unit: str
    time_origin: str

    @staticmethod
    def of(data: xr.Dataset) -> "Clock | None":
        """None for numeric times."""
        if (time := data["time"]).dtype.kind != "M":
            return None
        origin = pd.Timestamp(time.attrs.get("time_origin", time.to_numpy()[0]))
        return Clock(time.attrs.get("time_unit", "day"), origin.isoformat())

    def __str__(self) -> str:
        return f"{self.time_unit}s since {self.time_origin}"


def clock_attributes(data: xr.Dataset) -> dict[str, str]:
    return {} if (clock := Clock.of(data)) is None else clock._asdict()


def model_times(data: xr.Dataset, clock: Clock | None = None) -> np.ndarray:
    """The times as the model counts them, by their own clock unless another is given."""
    times = data["time"].to_numpy()
    if (clock := clock or Clock.of(data)) and clock.time_unit == "month":
        numbers = months.since(clock.time_origin, times)
    elif clock:
        numbers = (times - np.datetime64(clock.time_origin)) / np.timedelta64(SECONDS[clock.time_unit], "s")
    else:
        numbers = real_array(times, "times")
    if not np.isfinite(numbers).all():
        raise InputError(f"Time {np.argmin(np.isfinite(numbers))} is missing or infinite. Drop that row.")
    if (np.diff(numbers) <= 0).any():
        row = np.argmax(np.diff(numbers) <= 0)
        raise InputError(
            f"Times must increase, but {times[row]} is followed by {times[row + 1]}. "
            "Sort the rows, and merge those that share a time."
        )
    return numbers


class Record(NamedTuple):
    """Model times (time,) and observations (time, obs), with NaN for missing.

    `first_times` say when each component of the first row was observed, if a run carried on left it there.
    `delay` is how many times later each row arrives than the state that it observes: zero, or one.
    `names` are those of the components, and each of the `inputs` has the time first.
    """

    times: np.ndarray
    y: np.ndarray
    first_times: np.ndarray | None = None
    clock: Clock | None = None
    delay: int = 0
    names: Sequence[str] = ()
    inputs: Mapping[str, xr.Variable] = {}

    @staticmethod
    def of(data: xr.Dataset, clock: Clock | None = None) -> "Record":
        is_data = isinstance(data, xr.Dataset) and "y" in data and "time" in data.coords
        if not is_data or set(data["y"].dims) != {"time", "obs"} or data["y"].size == 0:
            raise InputError(
                "data must be a Dataset with y(time, obs) and at least one time. "
                "Make it with bayesda.observations, bayesda.read or bayesda.simulate."
            )
        y = real_array(data["y"].transpose("time", "obs"), "y")
        _refuse_infinite(y)
        names = [str(name) for name in data["obs"].to_numpy()]
        return Record.unobserved(data, clock)._replace(y=y, names=names)

    @staticmethod
    def unobserved(data: xr.Dataset, clock: Clock | None = None) -> "Record":
        """The times and the inputs alone, as a simulation has them."""
        inputs = {name: own.variable for name, own in inputs_of(data).items()}
        return Record(
            model_times(data, clock), np.zeros((0, 1)), clock=clock or Clock.of(data), inputs=inputs
        )

    def first(self, count: int) -> "Record":
        inputs = {name: own[:count] for name, own in self.inputs.items()}
        return self._replace(times=self.times[:count], y=self.y[:count], inputs=inputs)


def real_array(values: Any, label: str) -> np.ndarray:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.to_numpy(na_value=np.nan)
        array = np.ma.asarray(values)
        if array.dtype.kind not in "cmM":
            return np.array(np.ma.filled(array.astype(float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise InputError(f"{label} is complex. Pass its parts as columns: np.column_stack([z.real, z.imag]).")
    raise InputError(f"{label} holds dates or durations where numbers are needed. Divide by your time unit.")


def _refuse_infinite(y: np.ndarray) -> None:
    if np.isinf(y).any():
        row, column = np.argwhere(np.isinf(y))[0]
        raise InputError(f"y is infinite in row {row}, component {column}. Mark missing values with NaN.")


def are_codes(y: np.ndarray, codes: Any) -> np.ndarray:
    """Whether each value is one of these codes for missing data."""
    with np.errstate(over="ignore"):
        # A code stored in single precision differs slightly from its decimal spelling.
        found = np.isin(y, codes) | np.isin(y, np.asarray(codes, np.float32))
    for code in (code for code in codes if abs(code) > 1e30):
        found |= np.isclose(y, code, rtol=1e-3, atol=0)
    return found


def looks_like_fill(values: np.ndarray) -> np.ndarray:
    return are_codes(values, (*_FILL_CODES, _NETCDF_FILL, -_NETCDF_FILL))


def stray_codes(y: np.ndarray) -> np.ndarray:
    """Values like -99 or 9999, which may be real, where they lie far outside the rest of their column."""
    size = np.abs(y)
    is_code = are_codes(size, _NINES) | looks_like_fill(y) | (size >= 1e30)
    if not is_code.any():
        return is_code
    is_other = ~is_code & ~np.isnan(y)
    is_far = size > 3 * np.max(size, axis=0, where=is_other, initial=0)
    is_far &= (size < 1e30) | (np.max(size, axis=0, where=is_other, initial=0) < 1e20)
    is_far |= (y < 0) & ~(is_other & (y < 0)).any(axis=0)
    return is_code & is_far & is_other.any(axis=0)


def _refuse_fill_values(y: np.ndarray, names: Sequence[str], suspect: np.ndarray, codes: np.ndarray) -> None:
    if suspect.any():
        row, column = np.argwhere(suspect)[0]
        texts = [repr(float(code)).removesuffix(".0") for code in (*codes, y[row, column])]
        raise InputError(
            f"Column {names[column]!r} holds {texts[-1]}, which looks like a code for missing data. "
            f"List it, as in missing=[{', '.join(texts)}], or set missing=[] if every value is real."
        )
