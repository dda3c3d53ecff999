"""The schema of an experiment file, and changes to it from the command line."""

import copy
import datetime
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import pydantic
import tomli_w

from ..runtime.errors import InputError, SettingError, unknown_name

# The keys that only `bayesda posterior` uses.
OF_POSTERIOR = ("pointwise", "forecast")
Column = str | int
Codes = float | str | list[float | str]
Moment = float | str | datetime.datetime | datetime.date
# What text brings along from a web page or a word processor. TOML allows it only in comments and strings.
_PASTED = {
    r"^\s*(```|~~~)": "That line is a Markdown fence. Delete it, and the one that pairs with it.",
    "^[^#]*[“”„‘’]": 'That line has curly quotes. Type straight ones, as in "text".',
    "^[^#]*[\xa0\u2009\u202f\u200b]": "That line has a no-break or other special space. Type a plain one.",
}


class _Section(pydantic.BaseModel, extra="forbid", strict=True):
    pass


class Given(str):
    """A Python object in the place of a setting. It reads, and is stored, as a description of its `value`."""

    value: Any

    @staticmethod
    def of(value: Any, description: str) -> "Given":
        own = Given(description)
        own.value = value
        return own

    def __deepcopy__(self, memo: Any) -> "Given":
        return self


class GivenData(_Section):
    """The `Given` data and reference of a sweep of Python objects."""

    given: Any
    reference: Any = None


class InputFile(_Section):
    """A simulation's inputs: the `columns` of a file, or those that saved data hold."""

    path: str
    time: Column | None = None
    columns: Column | list[Column] | None = None
    missing: Codes | dict[str, Codes] | None = None
    decimal: Literal[".", ","] | None = None
    header: int | None = pydantic.Field(None, ge=0)
    sheet: str | int | None = None
    encoding: str | None = None
    group: str | None = None
    marked: Literal["negative", "flagged"] | None = None


class SimulatedData(_Section):
    """Observations from time zero: `count` of them, or up to the time `duration`."""

    interval: float = pydantic.Field(gt=0, allow_inf_nan=False)
    count: int | None = pydantic.Field(None, gt=0, le=10**8)
    duration: float | None = pydantic.Field(None, ge=0, allow_inf_nan=False)
    inputs_from: InputFile | None = None

    def times(self) -> list[float]:
        if (self.count is None) == (self.duration is None):
            raise InputError("Simulated data need one of data.count and data.duration, and not both.")
        gaps = self.count - 1 if self.count else (self.duration or 0) / self.interval
        if abs(gaps - round(gaps)) > 1e-6 or gaps > 10**8:
            raise InputError(
                f"data.duration = {self.duration:g} is {gaps:.6g} intervals of {self.interval:g}. "
                "Make it a whole number of them, up to 1e8."
            )
        return [self.interval * n for n in range(round(gaps) + 1)]


class _DataFile(_Section):
    """`path`, and the options that all readers take; `start` and `end` cut a window, both ends included."""

    path: str | None = None
    source: str | None = None
    date_format: str | None = None
    time_zone: str | None = None
    missing: Codes | dict[str, Codes] | None = None
    decimal: Literal[".", ","] | None = None
    header: int | None = pydantic.Field(None, ge=0)
    sheet: str | int | None = None
    encoding: str | None = None
    group: str | None = None
    marked: Literal["negative", "flagged"] | None = None
    start: Moment | None = None
    end: Moment | None = None


class FileData(_DataFile):
    """With the other arguments of `bayesda.read`."""

    time: Column | list[Column] | None = None
    columns: Column | list[Column] | None = None
    time_unit: str | None = None
    repeated: Literal["mean", "first", "last"] | None = None
    inputs: Column | list[Column] | dict[str, Column] | None = None


class PointData(_DataFile):
    """With the other arguments of `bayesda.read_points`."""

    kind: Literal["points"]
    time: Column | list[Column] | None = None
    position: Column | list[Column]
    value: Column | list[Column]
    error: Column | float | list[Column | float] | None = None
    field: Column | None = None
    fields: list[str | int | float] | None = None
    interval: float | None = None
    duplicates: Literal["drop", "keep"] | None = None
    time_unit: str | None = None


class TrackData(_DataFile):
    """With the `drifters` to keep, and the other arguments of `bayesda.read_tracks` and `project_tracks`."""

    kind: Literal["tracks"]
    time: str | None = None
    lon: str | None = None
    lat: str | None = None
    trajectory: str | None = None
    drifters: list[str | int] | None = None
    interval: float | None = None
    max_speed: float | None = None


class Forecast(_Section):
    """At these `times`, or at so many `ahead`, an `interval` apart. `inputs` have a value for each."""

    ahead: int | None = pydantic.Field(None, gt=0, le=10**7)
    interval: float | None = pydantic.Field(None, gt=0, allow_inf_nan=False)
    times: list[Moment] | None = pydantic.Field(None, min_length=1)
    inputs: dict[str, list[Any]] | None = None
    inputs_from: InputFile | None = None


_KINDS: dict[str, type[_Section]] = {"points": PointData, "tracks": TrackData}


class Experiment(_Section):
    title: str | None = None
    description: str | None = None
    seed: int = pydantic.Field(0, ge=0)
    variables: list[str] | None = None
    spin_up: float | None = pydantic.Field(None, ge=0, allow_inf_nan=False)
    fit: str | None = None
    score_parameters: bool | None = None
    hold_out: str | None = None
    smoothing: bool | None = None
    leads: int | None = pydantic.Field(None, gt=0)
    model: dict[str, Any]
    filter_model: dict[str, Any] | None = None
    data: SimulatedData | FileData | PointData | TrackData | GivenData
    methods: dict[str, dict[str, Any]] = {}
    gold_standard: dict[str, Any] | None = None
    repeats: int | None = pydantic.Field(None, gt=0)
    times: list[Moment] | None = pydantic.Field(None, min_length=1)
    pointwise: Literal["time", "component"] | None = None
    forecast: Forecast | None = None

    def require_comparison(self, command: str) -> None:
        """For a command that scores methods."""
        for key in (key for key in OF_POSTERIOR if getattr(self, key) is not None):
            raise SettingError(
                f"The setting {key} has no use in `bayesda {command}`. Remove it, or use `bayesda posterior`."
            )
        if not self.methods:
            raise InputError(
                f"The setting methods is missing or empty, and `bayesda {command}` needs a method to score. "
                "Add one, or use `bayesda posterior`, which needs none."
            )

    def changed(self, changes: Mapping[str, Any]) -> "Experiment":
        """With new values under dotted keys, as `--set` gives them."""
        return _experiment(self.model_dump(exclude_none=True), changes)

    def files(self) -> set[Path]:
        """The files of data and of inputs, and the files that classes come from."""

        def classes(section: Any) -> Iterator[Path]:
            for key, value in section.items() if isinstance(section, dict) else ():
                if key == "class" and type(value) is str and ".py:" in value:
                    yield Path(value.rpartition(":")[0])
                yield from classes(value)

        path = getattr(
            self.data.inputs_from if isinstance(self.data, SimulatedData) else self.data, "path", None
        )
        later = self.forecast and self.forecast.inputs_from and self.forecast.inputs_from.path
        return {*classes(self.model_dump()), *(Path(own) for own in (path, later) if own)}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.model_dump(exclude_none=True))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text := path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file's name.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it in that encoding.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_toml_remedy(text, error)}") from None


def _toml_remedy(text: str, error: tomllib.TOMLDecodeError) -> str:
    # Before Python 3.14, the line's number is only in the message.
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    for pattern, remedy in _PASTED.items():
        if re.search(pattern, line):
            return remedy
    return "`bayesda show NAME` prints an example."


def load(path: Path, changes: Mapping[str, Any] | None = None) -> Experiment:
    """Paths in the file start from its folder, and those among the changes from the current one."""
    return parsed(read_toml(path), path.parent, changes)


def parsed(settings: dict[str, Any], folder: Path, changes: Mapping[str, Any] | None = None) -> Experiment:
    return _experiment(anchored(settings, folder), changes or {})


def parse_change(text: str, option: str = "--set") -> tuple[str, Any]:
    """KEY=VALUE, or for `--vary` KEY=A,B,C. Values are TOML, and text needs no quotes."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{option} takes KEY=VALUE, like model.omega=2; got {text!r}.")
    if option == "--set":
        return key.strip(), _parsed(value)
    if not isinstance(values := _parsed(f"[{value}]"), list):
        values = [_parsed(part.strip()) for part in value.split(",")]
    return key.strip(), values


def _parsed(text: str) -> Any:
    try:
        # TOML wants the zero of 0.5.
        return tomllib.loads("value = " + re.sub(r"(^|[\[,] *)(-?)\.(?=\d)", r"\g<1>\g<2>0.", text))["value"]
    except tomllib.TOMLDecodeError:
        return text


def _experiment(settings: dict[str, Any], changes: Mapping[str, Any]) -> Experiment:
    for key, value in changes.items():
        _assign(settings, key, value)
    settings = anchored(settings, Path.cwd())
    if isinstance(section := settings.get("data"), dict):
        is_simulated = "path" not in section and section.keys() & SimulatedData.model_fields.keys()
        schema: type[_Section] = SimulatedData if is_simulated else FileData
        if isinstance(section.get("given"), Given):
            schema = GivenData
        elif "kind" in section:
            if section["kind"] not in list(_KINDS):
                raise InputError(unknown_name("data.kind", section["kind"], _KINDS))
            schema = _KINDS[section["kind"]]
        if schema is SimulatedData and isinstance(inputs := section.get("inputs_from"), dict):
            _validated(InputFile, inputs, "data.inputs_from.")
        settings["data"] = _validated(schema, section, "data.")
    if isinstance(section := settings.get("forecast"), dict):
        if isinstance(inputs := section.get("inputs_from"), dict):
            _validated(InputFile, inputs, "forecast.inputs_from.")
        _validated(Forecast, section, "forecast.")
    return _validated(Experiment, settings, "")


def _validated[Schema: _Section](schema: type[Schema], settings: dict[str, Any], prefix: str) -> Schema:
    for key in (key for key in settings if key not in schema.model_fields):
        hint = "" if prefix else f" A model's parameter is written model.{key}."
        raise SettingError(
            unknown_name("setting", prefix + key, [prefix + name for name in schema.model_fields]) + hint
        )
    try:
        return schema.model_validate(settings)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        name = prefix + ".".join(map(str, problem["loc"][: 2 if problem["loc"][0] == "methods" else 1]))
        detail = "is missing" if problem["type"] == "missing" else f"= {problem['input']!r}: {problem['msg']}"
        raise InputError(f"The setting {name} {detail}. `bayesda show NAME` prints an example.") from None


def _assign(settings: dict[str, Any], key: str, value: Any) -> None:
    value = value.tolist() if hasattr(value, "tolist") else value
    if key == "data.path" and isinstance(settings.get("data"), dict) and "kind" not in settings["data"]:
        # A file takes the place of a simulation.
        settings["data"] = {
            name: item for name, item in settings["data"].items() if name not in SimulatedData.model_fields
        }
    if (key, value) == ("gold_standard.reference", "none"):
        # Its other settings go with it.
        settings["gold_standard"] = {}
    if key in ("forecast.ahead", "forecast.times") and isinstance(settings.get("forecast"), dict):
        # Each takes the place of the other.
        for name in ("times",) if key == "forecast.ahead" else ("ahead", "interval"):
            settings["forecast"].pop(name, None)
    *parents, last = key.strip().split(".")
    for depth, parent in enumerate(parents):
        if parents[:depth] == ["methods"] and parent not in settings and last != "class":
            raise SettingError(
                unknown_name("method", parent, settings) + f" To add one, set methods.{parent}.class."
            )
        settings = settings.setdefault(parent, {})
        if not isinstance(settings, dict):
            raise InputError(f"Cannot set {key}: {parent} is a value, not a section.")
    settings[last] = str(value) if isinstance(value, Path) else copy.deepcopy(value)


def anchored(settings: dict[str, Any], folder: Path, section: str = "") -> dict[str, Any]:
    def anchor(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return anchored(value, folder, key)
        if isinstance(value, str) and section in ("data", "inputs_from") and key == "path":
            return str((folder / Path(value).expanduser()).resolve())
        if type(value) is str and key == "class" and ".py:" in value:
            file, _, name = value.rpartition(":")
            return f"{(folder / Path(file).expanduser()).resolve()}:{name}"
        return value

    return {key: anchor(key, value) for key, value in settings.items()}
