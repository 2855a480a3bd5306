"""How a fit's data were observed, so that new data are read in the same way."""

import warnings
from collections.abc import Container, Mapping
from typing import Any

from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.errors import DataError, DataWarning, warn

_COLUMNS = ("exact_times", "known_state", "weights", "entered", "initiated", "recurred")


def scheme_of(data: PanelData) -> dict[str, Any]:
    """The options that describe rows, as plain values. A fit's totals hold those of the labels."""
    scheme = {
        name: getattr(data, f"_{name}")
        for name in (*_COLUMNS, "exact_entry", "unit", "weight_type")
    }
    scheme["origin"] = None if data._origin is None else str(data._origin)
    return {name: value for name, value in scheme.items() if value}


def read_as(data: PanelData, scheme: Mapping[str, Any], used: Container[str]) -> PanelData:
    """The same rows, with each option that they leave out taken from a fit's ``scheme``.

    ``used`` has the covariates for which it matters whether they rise.
    """
    given = scheme_of(data) | {"exact_death": data._exact_death, "censored": data._censored}
    given["rising"] = data._rising
    taken: dict[str, Any] = {}
    _refuse_conflicts(data, given, scheme, used)
    for name in _COLUMNS:
        if name in scheme and getattr(data, f"_{name}") is None:
            if scheme[name] is True or scheme[name] in data._frame:
                taken[name] = scheme[name]
            elif name != "weights":
                warn(
                    f"The fit's data had {name}={scheme[name]!r}, and these have no such column, "
                    "so they are read without it. Add the column if it applies.",
                    DataWarning,
                )
    if "weights" in taken and "weight_type" in scheme:
        taken["weight_type"] = scheme["weight_type"]
    for name in ("exact_death", "exact_entry", "rising"):
        if lacking := [x for x in scheme.get(name, ()) if x not in given.get(name, ())]:
            taken[name] = (*given.get(name, ()), *lacking)
    if "rising" in taken:
        taken["rising"] = [name for name in taken["rising"] if name in data._frame]
    if set(scheme["censored"]) - {UNKNOWN, *data._censored}:
        taken["censored"] = scheme["censored"] | data._censored
    if data._state == UNKNOWN:
        taken = {
            name: x for name, x in taken.items() if name in ("rising", "weight_type", *_COLUMNS[2:])
        }
    if not taken:
        return data
    columns: dict[str, Any] = {
        "subject": data._subject,
        "time": data._time,
        "state": None if data._state == UNKNOWN else data._state,
    }
    options: dict[str, Any] = given | {"origin": data._origin, "tie_gap": data._tie_gap} | taken
    frame = data._frame.drop(columns=UNKNOWN, errors="ignore")
    frame[data._time] = data._given_time
    with warnings.catch_warnings():  # they were given when the data were first read
        warnings.simplefilter("ignore", DataWarning)
        return PanelData(frame, **(columns | options))


def _refuse_conflicts(
    data: PanelData, given: Mapping[str, Any], scheme: Mapping[str, Any], used: Container[str]
) -> None:
    present, ours = set(data._rows.labels), scheme["censored"]
    conflicts: dict[str, object] = {
        "censored": any(set(ours.get(code, x)) != set(x) for code, x in data._censored.items()),
        "exact_death": data._exact_death
        and (set(scheme["exact_death"]) - set(data._exact_death)) & present,
        "exact_entry": data._exact_entry
        and set(scheme.get("exact_entry", ())) - set(data._exact_entry),
        "rising": any(name in used and name not in scheme["rising"] for name in data._rising),
        "exact_times": data._exact_times is False and scheme.get("exact_times") is True,
    }
    conflicts |= {
        n: given.get(n) and scheme.get(n, given[n]) != given[n] for n in ("unit", "origin")
    }
    for name, differs in conflicts.items():
        if differs:
            raise DataError(
                f"These data have {name}={given.get(name, False)!r}, but the fit's had "
                f"{scheme.get(name) or None!r}. New data are read as the fit's were: make them "
                "alike, or leave the option out."
            )
