"""Saved fits: one JSON file of plain data. docs/saved-models.md describes the format.

`_SCHEMA` lists the keys of each section. A key is written ``key=field`` if the field that holds it
has another name, so a field can be renamed without changing the format.
"""

import json
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from pymsmgam._files import replacing
from pymsmgam.components import KINDS
from pymsmgam.data.columns import Variable
from pymsmgam.design import portable
from pymsmgam.design.arguments import Shared
from pymsmgam.design.basis import Basis
from pymsmgam.design.design import Design
from pymsmgam.design.learning import distinctly_named
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, ModelError, PymsmgamError, require_flag
from pymsmgam.inference.drawn import Drawn
from pymsmgam.inference.pooling import Pooled
from pymsmgam.inference.posterior import Bootstrap, LevelCovariance, Posterior, Student
from pymsmgam.io.encoding import decode, encode
from pymsmgam.io.migrations import migrate
from pymsmgam.io.privacy import warn_of_knots, without_labels
from pymsmgam.record.contents import Record, Search, Settings, Totals

FORMAT, VERSION = "pymsmgam-fit", 4
MAX_BYTES = 512 * 2**20
_DAMAGE = LookupError, TypeError, ValueError, AttributeError, RecursionError, OverflowError
_SCHEMA: dict[type, str] = {
    Record: "theta edf sp smooth_p loglik unidentified drift trend_priors added_df test_df at_risk "
    "random_sd learnt",
    Settings: "sp criterion information method max_iter cuts cluster continuous preset starts "
    "strata budget replicates",
    Totals: "subject state subjects intervals weighted_intervals weighted exact_rows exact_death "
    "censored dropped moves fingerprint rising ageing scheme unweighted first_states "
    "entry state_names time_name flow",
    Search: "converged gradient steps smoothing rounds error optima evaluations stated",
    Posterior: "cov root",
    Student: "cov root df",
    Bootstrap: "cov root replicates failures unidentified",
    Drawn: "cov root replicates weak doubt",
    Pooled: "cov root centres roots df",
    LevelCovariance: "index roots",
    Basis: "recipe names terms penalties ranks scales sp",
    Variable: "name kind levels",
}
_SECTIONS = {"settings": Settings, "totals": Totals, "search": Search}
_POSTERIORS = {
    "normal": Posterior,
    "t": Student,
    "drawn": Drawn,
    "bootstrap": Bootstrap,
    "pooled": Pooled,
}


def save(record: Record, path: str | PathLike[str], subject_labels: bool = False) -> None:
    require_flag("subject_labels", subject_labels)
    design = (
        record.design if subject_labels else without_labels(record.design, record.totals.subject)
    )
    warn_of_knots(design)
    content = _plain(record) | {name: _plain(getattr(record, name)) for name in _SECTIONS}
    content |= {
        "design": _plain_design(design),
        "posterior": _plain_posterior(record.posterior.settled()),
    }
    document = {"format": FORMAT, "version": VERSION, "versions": record.versions}
    text = json.dumps(document | {"fit": encode(content)}, allow_nan=False)
    if len(text) > MAX_BYTES:
        raise ModelError(f"The file would exceed the limit of {MAX_BYTES >> 20} MB. Lower k.")
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="ascii")


def load(path: str | PathLike[str]) -> Record:
    document = _read(Path(path))
    try:
        content = decode(document["fit"])
        migrate(content, document["version"])
        sections = {name: _made(kind, content[name]) for name, kind in _SECTIONS.items()}
        sections |= {
            "design": _design(content["design"]),
            "posterior": _posterior(content["posterior"]),
        }
        record = _made(Record, content, versions=document["versions"], **sections)
        _check(record)
    except PymsmgamError:
        raise
    except _DAMAGE as error:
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


def _keys(kind: type) -> Iterator[tuple[str, str]]:
    return ((entry.split("=")[0], entry.split("=")[-1]) for entry in _SCHEMA[kind].split())


def _plain(value: object) -> dict[str, Any]:
    return {key: getattr(value, name) for key, name in _keys(type(value))}


def _made(kind: type, plain: dict[str, Any], **others: object) -> Any:
    """A key that an older format lacks takes its field's default."""
    return kind(**{name: plain[key] for key, name in _keys(kind) if key in plain}, **others)


def _plain_posterior(posterior: Posterior) -> dict[str, Any]:
    (name,) = (name for name, kind in _POSTERIORS.items() if type(posterior) is kind)
    levels = _plain(posterior.levels) if posterior.levels.index.size else None
    return {"kind": name, "levels": levels} | _plain(posterior)


def _posterior(plain: dict[str, Any]) -> Posterior:
    levels = _made(LevelCovariance, plain["levels"]) if plain["levels"] else LevelCovariance.none()
    return _made(_POSTERIORS[plain["kind"]], plain, levels=levels)


def _plain_design(design: Design) -> dict[str, Any]:
    model, bases = (
        design.specification,
        list(dict.fromkeys(s.basis for s in design.slots if not s.block.known)),
    )
    specification = {
        "transitions": model.transitions,
        "shared": [
            {"formula": x.formula, "on": x.on, "multipliers": x._multipliers, "errors": x.errors}
            for x in model.shared
        ],
        "knots": model.knots,
        "select": model.select,
        "components": [{"kind": c.name} | c.to_plain() for c in model.components],
    }
    return {
        "specification": specification,
        "bases": [_plain(basis.proved(design.variables, design.ranges)) for basis in bases],
        "blocks": [
            list(map(bases.index, block))
            for block, stated in zip(design.bases, model.blocks, strict=True)
            if not stated.known
        ],
        "time": design.time,
        "variables": list(map(_plain, design.variables.values())),
        "ranges": design.ranges,
    }


def _design(plain: dict[str, Any]) -> Design:
    model = plain["specification"]
    shared = [
        Shared(
            x["formula"],
            dict(zip(x["on"], x["multipliers"], strict=True)) if x.get("multipliers") else x["on"],
            x.get("errors", False),
        )
        for x in model["shared"]
    ]
    core = Specification.of(
        dict(model["transitions"]), shared, dict(model["knots"]), model.get("select", False)
    )
    specification = core.including(
        KINDS[x["kind"]].from_plain(core, x) for x in model["components"]
    )
    bases = [_made(Basis, basis) for basis in plain["bases"]]
    for basis in (part for whole in bases for part in (whole, *whole.parts)):
        portable.call("check_recipe", recipe=basis.recipe)
    by_block = distinctly_named(
        specification, [[bases[i] for i in block] for block in plain["blocks"]]
    )
    variables = {x["name"]: _made(Variable, x) for x in plain["variables"]}
    return Design(specification, by_block, plain["time"], variables, plain["ranges"])


def _check(record: Record) -> None:
    design, posterior = record.design, record.posterior
    size, penalties = design.size, sum(len(slot.basis.penalties) for slot in design.slots)
    shapes = [
        (record.theta.shape, (size,)),
        (record.edf.shape, (size,)),
        (posterior.cov.shape, (size - posterior.levels.index.size,) * 2),
        (len(posterior.root), size),
        (record.sp.shape, (penalties,)),
        (record.smooth_p.shape, (len(design.smooths),)),
        (len(getattr(posterior, "replicates", record.theta)), size),
    ]
    if any(actual != wanted for actual, wanted in shapes):
        raise ValueError("its arrays do not fit its formulas")
    if not all(
        np.isfinite(values).all() for values in (record.theta, posterior.root, record.loglik)
    ):
        raise ValueError("its estimates are not finite")
    if not {design.time, *design.used_by(range(size + len(design.bases)))} <= set(design.variables):
        raise ValueError("its formulas use unknown variables")
    if set(design.ranges) != {
        n for n, variable in design.variables.items() if variable.kind == "number"
    }:
        raise ValueError("its ranges do not fit its variables")
