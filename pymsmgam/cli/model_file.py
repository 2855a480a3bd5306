"""Reading MODEL.toml. Its keys are the arguments of the Python interface."""

import inspect
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pymsmgam._types import Label
from pymsmgam.components.background.arguments import Background, LifeTable
from pymsmgam.components.entry.arguments import Entry
from pymsmgam.components.first_state import Initial
from pymsmgam.components.outcomes.arguments import Outcome
from pymsmgam.components.priors.arguments import Prior
from pymsmgam.components.subjects.arguments import Frailty, Stayers
from pymsmgam.components.visits.arguments import Visits
from pymsmgam.data.columns import coded, column_of, suggestion
from pymsmgam.data.event_histories import from_event_times, from_msdata, from_start_stop
from pymsmgam.data.illness_death import from_illness_death
from pymsmgam.data.panel import PanelData
from pymsmgam.data.waves import from_waves
from pymsmgam.design.arguments import Shared
from pymsmgam.errors import DataError, ModelError, listing, require_choice
from pymsmgam.io.files.table import read_table
from pymsmgam.io.files.text import decode
from pymsmgam.likelihood.replicate_weights import Replicates
from pymsmgam.model import Model
from pymsmgam.results.fit import Fit

EXAMPLE = Path(__file__).with_name("example.toml")


def _options(function: Callable[..., object]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


_LAYOUTS: dict[str, Callable[..., pd.DataFrame]] = {
    "start_stop": from_start_stop,
    "msdata": from_msdata,
    "event_times": from_event_times,
    "illness_death": from_illness_death,
    "waves": from_waves,
}
_SECTIONS = {
    "read": _options(read_table),
    "convert": None,
    "data": _options(PanelData),
    "transitions": None,
    "outcomes": None,
    "model": _options(Model),
    "fit": _options(Model.fit),
    "predict": ["at", "start", "end", "level", "draws", "seed", "rising", "exclude", "marginal"],
    "report": [name for name in _options(Fit.report) if name != "data"],
}


@dataclass(frozen=True)
class ModelFile:
    sections: dict[str, dict[str, Any]]
    folder: Path  # where other files that it names lie

    @classmethod
    def read(cls, path: Path) -> "ModelFile":
        try:
            content = tomllib.loads(decode(path.read_bytes(), None))
        except DataError:
            raise ModelError(f"{path} is not in a known encoding. Save it as UTF-8.") from None
        except tomllib.TOMLDecodeError as error:
            raise ModelError(
                f"{path} is not valid TOML: {error}. See 'pymsmgam example'."
            ) from None
        except OSError as error:
            raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
        _check_keys(content, list(_SECTIONS), str(path))
        for name, keys in _SECTIONS.items():
            _check_keys(content.setdefault(name, {}), keys, f"[{name}] in {path}")
        if content["convert"]:
            content["data"] = _converted_columns(content["convert"], path) | content["data"]
        if content["outcomes"] or "outcomes" in content["model"]:
            content["model"]["outcomes"] = content["outcomes"] or content["model"]["outcomes"]
            content["data"].setdefault("state", None)
        if missing := [key for key in ("subject", "time", "state") if key not in content["data"]]:
            raise ModelError(f"[data] in {path} needs {listing(missing)}. See 'pymsmgam example'.")
        if not content["transitions"]:
            raise ModelError(
                f'{path} needs [transitions], with lines such as "1 -> 2" = "s(time)".'
            )
        return cls(content, path.parent)

    @property
    def fit_options(self) -> dict[str, Any]:
        options = dict(self.sections["fit"])
        if "replicates" in options:
            written = options["replicates"]
            lacking = {"columns": None, "kind": None} if isinstance(written, dict) else None
            options["replicates"] = _built(Replicates, lacking and lacking | written, "replicates")
        return options

    def report_options(self, fit: Fit) -> dict[str, Any]:
        """Those of [report], and any of [predict] that suit it."""
        common = ("level", "draws", "seed", "exclude", "marginal")
        options = {key: x for key, x in self.sections["predict"].items() if key in common}
        options |= self.sections["report"]
        if isinstance(options.get("initial"), dict):
            options["initial"] = _keyed(options["initial"], _States(fit.states).one)
        if isinstance(options.get("at"), list):
            options["at"] = pd.DataFrame(options["at"])
        return options

    def build(self, data_path: Path) -> tuple[PanelData, Model]:
        frame = read_table(data_path, **self.sections["read"])
        if self.sections["convert"]:
            frame = _converted(frame, dict(self.sections["convert"]))
        data, model = dict(self.sections["data"]), dict(self.sections["model"])
        states = _States(
            () if data["state"] is None else coded(column_of(frame, data["state"], "state"))[1]
        )
        data |= {
            name: states.each(data[name]) for name in ("exact_death", "exact_entry") if name in data
        }
        if isinstance(data.get("censored"), dict):
            data["censored"] = {
                states.one(c): states.each(own) for c, own in data["censored"].items()
            }
        if "state_names" in data:
            data["state_names"] = _keyed(data["state_names"], states.one)
        if "entry" in model:
            model["entry"] = _built(Entry, model["entry"], "entry")
        if "priors" in model:
            written = model["priors"] if isinstance(model["priors"], list) else [model["priors"]]
            model["priors"] = [_prior(item, states) for item in written]
        if "shared" in model:
            several = model["shared"] if isinstance(model["shared"], list) else [model["shared"]]
            model["shared"] = [_shared(item, states) for item in several]
        if "misclassification" in model:
            model["misclassification"] = _keyed(model["misclassification"], states.pair)
        if "initial" in model:
            model["initial"] = _initial(model["initial"], states)
        if "subjects" in model:
            model["subjects"] = _subjects(model["subjects"], states)
        if isinstance(model.get("visits"), dict):
            by_state = {
                key: states.one for key, x in model["visits"].items() if isinstance(x, dict)
            }
            model["visits"] = _built(Visits, model["visits"], "visits", **by_state)
        if "background" in model:
            model["background"] = _background(model["background"], states, self.folder)
        if "outcomes" in model:
            _check_keys(model["outcomes"], None, "[outcomes]")
            model["outcomes"] = {
                n: _outcome(n, own, frame, states) for n, own in model["outcomes"].items()
            }
        return PanelData(frame, **data), Model(
            _keyed(self.sections["transitions"], states.pair), **model
        )


def _converted_columns(section: dict[str, Any], path: Path) -> dict[str, Any]:
    """Check [convert], and give what it implies for [data]."""
    require_choice("layout in [convert]", section.get("layout"), tuple(_LAYOUTS))
    parameters = list(inspect.signature(_LAYOUTS[section["layout"]]).parameters.values())[1:]
    _check_keys(section, ["layout", *(own.name for own in parameters)], f"[convert] in {path}")
    if missing := [p.name for p in parameters if p.default is p.empty and p.name not in section]:
        raise ModelError(f"[convert] in {path} needs {listing(missing)}.")
    columns = {name: name for name in ("subject", "time", "state")}
    if section["layout"] == "waves":  # whose result says how it was observed
        return columns | {"subject": section.get("subject", "subject")}
    if section["layout"] != "illness_death":
        return columns | {"exact_times": True}
    scheme = {"exact_death": 3, "censored": {99: [1, 2]}, "exact_times": "exact"}
    return columns | scheme | {"subject": section.get("subject", "subject")}


def _converted(frame: pd.DataFrame, options: dict[str, Any]) -> pd.DataFrame:
    if "events" in options:
        states = _States((options.get("initial", 1),))
        options["events"] = _keyed(options["events"], states.one)
        options["absorbing"] = states.each(options.get("absorbing", []))
    return _LAYOUTS[options.pop("layout")](frame, **options)


class _States:
    """TOML's keys are always text. This reads them as the data's own kind of label."""

    def __init__(self, labels: tuple[Label, ...]) -> None:
        self._known = {str(label): label for label in labels}
        self._numeric = not any(isinstance(label, str) for label in labels)

    def one(self, written: object) -> Label:
        text = str(written).strip()
        is_number = self._numeric and text.removeprefix("-").isdecimal()
        return self._known.get(text, int(text) if is_number else text)

    def each(self, written: object) -> list[Label]:
        return [self.one(item) for item in (written if isinstance(written, list) else [written])]

    def pair(self, written: object) -> tuple[Label, ...]:
        ends = (
            written
            if isinstance(written, list)
            else str(written).split("->" if "->" in str(written) else "-")
        )
        if len(ends) != 2:
            raise ModelError(f'Write a pair of states as "1 -> 2", not {written!r}.')
        return tuple(self.each(ends))


def _keyed(written: object, read: Callable[[object], Label]) -> Any:
    """A table with its keys read, or a list with its items read."""
    if not isinstance(written, dict):
        return [read(item) for item in (written if isinstance(written, list) else [written])]
    result = {read(key): value for key, value in written.items()}
    if len(result) < len(written):
        raise ModelError(f"Two of {listing(written)} mean the same. Keep one.")
    return result


def _shared(item: Any, states: _States) -> Any:
    if not isinstance(item, dict):
        return item
    _check_keys(item, ["formula", "on"], "shared")
    return Shared(item.get("formula"), _keyed(item["on"], states.pair) if "on" in item else None)  # type: ignore[arg-type]


def _prior(written: Any, states: _States) -> Any:
    if not isinstance(written, dict):
        return written
    read = states.one if written.get("what") == "sojourn" else states.pair
    return _built(Prior, {"what": None, "upper": None} | written, "priors", on=read)


def _initial(written: Any, states: _States) -> Any:
    if isinstance(written, dict) and "formula" in written:
        _check_keys(written, ["formula", "states"], "initial")
        return Initial(
            written["formula"],
            _keyed(written["states"], states.one) if "states" in written else None,
        )
    return written if written == "estimate" else _keyed(written, states.one)


def _subjects(written: Any, states: _States) -> list[Any]:
    """A name, a list of names, or a table of their arguments."""
    kinds = {"frailty": Frailty, "stayers": Stayers}
    if not isinstance(written, dict):
        written = {name: {} for name in _keyed(written, str)}
    _check_keys(written, list(kinds), "subjects")
    return [
        _built(kinds[name], arguments, name, on=states.pair) for name, arguments in written.items()
    ]


def _background(written: Any, states: _States, folder: Path) -> Background:
    """``table`` is a column, or the arguments of `LifeTable` with a ``file`` or a ``ratetable``."""
    _check_keys(written, ["table", "into", "kind"], "background")
    if isinstance(table := written.get("table"), dict):
        _check_keys(
            table,
            None if "ratetable" in table else ["file", *_options(LifeTable)],
            "table in background",
        )
        options = {key: x for key, x in table.items() if key not in ("file", "ratetable")}
        if "ratetable" in table:
            table = LifeTable.from_r(table["ratetable"], **options)
        else:
            table = LifeTable(read_table(folder / table.get("file", "")), **options)
    into = states.one(written["into"]) if "into" in written else None
    return Background(table, into, written.get("kind", "excess"))


def _built(
    kind: Callable[..., Any], written: Any, where: str, **keyed: Callable[[object], Label]
) -> Any:
    """An object from a table of its arguments, some of which hold states."""
    _check_keys(
        written, [name for name in inspect.signature(kind).parameters if name[0] != "_"], where
    )
    return kind(
        **(
            written
            | {name: _keyed(written[name], read) for name, read in keyed.items() if name in written}
        )
    )


def _outcome(name: str, written: Any, frame: pd.DataFrame, states: _States) -> Outcome:
    keys = [key for key in inspect.signature(Outcome).parameters if not key.startswith("_")]
    _check_keys(written, keys, f"[outcomes.{name}]")

    def by_state(value: Any) -> Any:
        return _keyed(value, states.one) if isinstance(value, dict) else value

    own = {"family": None} | written | {"formula": by_state(written.get("formula", "1"))}
    if "states" in own:
        own["states"] = states.each(own["states"])
    if isinstance(own.get("fixed"), dict):
        labels = (
            coded(column_of(frame, name, "[outcomes]"))[1] if own["family"] == "categorical" else ()
        )
        own["fixed"] = {_States(labels).one(key): by_state(x) for key, x in own["fixed"].items()}
    return Outcome(**own)


def _check_keys(section: object, valid: list[str] | None, where: str) -> None:
    if not isinstance(section, dict):
        raise ModelError(f"{where} must be a table. See 'pymsmgam example'.")
    if valid is not None and (unknown := [key for key in section if key not in valid]):
        raise ModelError(
            f"{where} has the unknown key {unknown[0]!r}.{suggestion(unknown[0], valid)} "
            f"It takes {listing(valid)}."
        )
