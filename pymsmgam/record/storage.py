"""Saved fits: one JSON file of plain data. docs/saved-models.md describes the format.

The field names of the classes in `contents` are keys of the file. Renaming one changes the format,
and needs a new version number and a migration. Version 2 added fields, whose defaults describe
every fit of version 1.
"""

import json
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pymsmgam import rbridge
from pymsmgam._files import replacing
from pymsmgam.data.columns import Variable
from pymsmgam.design.arguments import Shared
from pymsmgam.design.design import Design
from pymsmgam.design.learning import distinctly_named
from pymsmgam.design.outcomes import Initial, Outcome
from pymsmgam.design.parts import Part
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, DataWarning, ModelError, PymsmgamError, warn
from pymsmgam.estimation.covariance import LevelSpread
from pymsmgam.record.contents import Account, Record, Resampling, Search, Settings

FORMAT, VERSION = "pymsmgam-fit", 2
MAX_BYTES = 512 * 2**20
_DTYPES = {"f": "float64", "i": "int32", "b": "bool"}
_SECTIONS = {
    "settings": Settings,
    "account": Account,
    "search": Search,
    "resampling": Resampling,
    "levels": LevelSpread,
}


def save(record: Record, path: str | PathLike[str]) -> None:
    design, subject = record.design, record.account.subject
    if subject in design.variables:
        raise ModelError(
            f"A formula uses the subject column {subject!r}, so the file would hold the subjects' "
            "identifiers. Fit with a recoded copy of that column under another name."
        )
    for part in design.parts_of(range(len(design.specification.predictors))):
        if _has_rows_as_knots(part):
            warn(
                f"{part.terms[0]} is a thin-plate spline or the like, whose knots are "
                "those variables' combinations in the data, so the file holds them. "
                "Use te() to avoid that.",
                DataWarning,
            )
    content = _fields(record) | {name: _fields(getattr(record, name)) for name in _SECTIONS}
    parts = list(dict.fromkeys(slot.part for slot in design.slots))
    specification = _fields(design.specification)
    specification["shared"] = [
        {"formula": own.formula, "on": own.on, "multipliers": own._multipliers}
        for own in design.specification.shared
    ]
    specification["outcomes"] = [
        [name, {key: _as_pairs(value) for key, value in _fields(own).items()}]
        for name, own in design.specification.outcomes
    ]
    content["design"] = {
        "specification": specification,
        "parts": [_fields(part) for part in parts],
        "blocks": [[parts.index(part) for part in own] for own in design.parts],
        "time": design.time,
        "variables": [_fields(variable) for variable in design.variables.values()],
        "ranges": design.ranges,
    }
    document = {"format": FORMAT, "version": VERSION, "versions": content.pop("versions")}
    text = json.dumps(document | {"fit": _encode(content)}, allow_nan=False)
    if len(text) > MAX_BYTES:
        raise ModelError(f"The file would exceed the limit of {MAX_BYTES >> 20} MB. Lower k.")
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="ascii")


def _as_pairs(value: Any) -> Any:
    """JSON's keys are text, and states need not be."""
    return (
        [(key, _as_pairs(own)) for key, own in value.items()] if isinstance(value, dict) else value
    )


def _from_pairs(value: Any) -> Any:
    return {key: _from_pairs(own) for key, own in value} if isinstance(value, list) else value


def _has_rows_as_knots(part: Part) -> bool:
    smooth = part.recipe["smooth"][".value"] if part.is_smooth else {}
    margins = [smooth, *(margin[".value"] for margin in smooth.get("margin") or ())]
    return any({"Xu", "knt"} & set(own) and len(own["term"]) > 1 for own in margins)


def load(path: str | PathLike[str]) -> Record:
    document = _read(Path(path))
    try:
        content = _decode(document["fit"])
        if document["version"] == 1:
            _from_version_1(content)
        sections = {
            name: content.get(name) and kind(**content[name]) for name, kind in _SECTIONS.items()
        }
        design = _design(**content["design"])
        record = Record(
            **(content | sections | {"design": design, "versions": document["versions"]})
        )
        _check(record)
    except PymsmgamError:
        raise
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        raise DataError(
            f"{path} is damaged ({type(error).__name__}: {error}). Save the fit again."
        ) from None
    return record


def _read(path: Path) -> dict[str, Any]:
    try:
        if not path.is_file():
            raise DataError(f"There is no file {path}.")
        if path.stat().st_size > MAX_BYTES:
            raise DataError(
                f"{path} is too large for a saved fit: the limit is {MAX_BYTES >> 20} MB."
            )
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError):
        if FORMAT.encode() in raw[:100]:
            raise DataError(f"{path} is truncated or damaged. Copy or save it again.") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved pymsmgam fit. Those are written by fit.save(path).")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} has the newer format version {version}, and this pymsmgam reads up to "
            f"{VERSION}. Upgrade pymsmgam."
        )
    if version not in range(1, VERSION + 1):
        raise DataError(f"{path} is damaged: it has no valid format version. Save the fit again.")
    return document


def _fields(value: Any) -> Any:
    return None if value is None else {f.name: getattr(value, f.name) for f in fields(value)}


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        values = [x if np.isfinite(x) else str(x) for x in value.ravel().tolist()]
        return {"$array": _DTYPES[value.dtype.kind], "shape": value.shape, "values": values}
    if isinstance(value, tuple):
        return {"$tuple": [_encode(item) for item in value]}
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, dict):  # a key of the user's may start with the marker
        return {("$" + k if k[:1] == "$" else k): _encode(item) for k, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        if value["$array"] not in _DTYPES.values():
            raise ValueError("unknown array type")
        return np.array(value["values"], dtype=value["$array"]).reshape(value["shape"])
    if "$tuple" in value:
        return tuple(_decode(item) for item in value["$tuple"])
    return {key.removeprefix("$"): _decode(item) for key, item in value.items()}


def _design(
    specification: Any, parts: Any, blocks: Any, time: str, variables: Any, ranges: Any
) -> Design:
    initial = specification["initial"]
    initial = dict(initial) if isinstance(initial, tuple) else initial
    if formula := specification.get("initial_formula"):
        initial = Initial(formula, initial)
    outcomes = {
        name: Outcome(**{key: _from_pairs(value) for key, value in own.items()})
        for name, own in specification.get("outcomes", [])
    }
    checked = Specification.of(
        dict(specification["transitions"]),
        [_shared(**item) for item in specification["shared"]],
        dict(specification["errors"]),
        initial,
        dict(specification["knots"]),
        specification.get("select", False),
        specification.get("duration"),
        outcomes,
    )
    made = [Part(**part) for part in parts]
    for part in made:
        rbridge.call("check_recipe", recipe=part.recipe)
    by_block = distinctly_named(checked, [[made[place] for place in own] for own in blocks])
    return Design(checked, by_block, time, {v["name"]: Variable(**v) for v in variables}, ranges)


def _shared(formula: str, on: Any, multipliers: tuple[float, ...] = ()) -> Shared:
    return Shared(formula, dict(zip(on, multipliers, strict=True)) if multipliers else on)


def _from_version_1(content: dict[str, Any]) -> None:
    """There, initial="estimate" left out an absorbing state even if it could be misread."""
    specification = content["design"]["specification"]
    if specification["initial"] == "estimate":
        starts = dict.fromkeys(start for (start, _), _ in specification["transitions"])
        misread = {state for pair, _ in specification["errors"] for state in pair}
        if misread - set(starts):
            specification["initial"] = tuple((state, None) for state in starts)


def _check(record: Record) -> None:
    design = record.design
    size, penalties = design.size, sum(len(slot.part.penalties) for slot in design.slots)
    shapes = [
        (record.theta.shape, (size,)),
        (record.edf.shape, (size,)),
        (
            record.cov.shape,
            (size - (0 if record.levels is None else record.levels.index.size),) * 2,
        ),
        (record.spread.shape[0], size),
        (record.sp.shape, (penalties,)),
        (record.smooth_p.shape, (len(design.smooths),)),
        (size if record.resampling is None else record.resampling.theta.shape[0], size),
    ]
    if any(found != wanted for found, wanted in shapes):
        raise ValueError("its arrays do not fit its formulas")
    if not all(np.isfinite(own).all() for own in (record.theta, record.spread, record.loglik)):
        raise ValueError("its estimates are not finite")
    if not {design.time, *design.used_by(range(size + len(design.parts)))} <= set(design.variables):
        raise ValueError("its formulas use unknown variables")
    if set(design.ranges) != {n for n, own in design.variables.items() if own.kind == "number"}:
        raise ValueError("its ranges do not fit its variables")
