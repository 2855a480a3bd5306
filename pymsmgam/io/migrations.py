"""From each format of saved fits to the next. They change the decoded content in place."""

from typing import Any


def _from_version_1(content: dict[str, Any]) -> None:
    """There, initial="estimate" left out an absorbing state even if it could be misread."""
    specification = content["design"]["specification"]
    if specification["initial"] == "estimate":
        starts = dict.fromkeys(start for (start, _), _ in specification["transitions"])
        misread = {state for pair, _ in specification["errors"] for state in pair}
        if misread - set(starts):
            specification["initial"] = tuple((state, None) for state in starts)


def _from_version_2(content: dict[str, Any]) -> None:
    """There, the components were fields of the specification, and the posterior had no section."""
    design, settings = content["design"], content["settings"]
    model = design["specification"]
    design["bases"] = design["parts"]
    content["totals"] = content["account"]
    settings["cuts"], settings["continuous"] = settings["edges"], settings.get("exact", False)
    duration, errors, outcomes = (model.get(key) for key in ("duration", "errors", "outcomes"))
    first = {"kind": "initial", "states": model["initial"], "formula": model.get("initial_formula")}
    components = [
        duration and {"kind": "duration", "variable": duration},
        errors and {"kind": "misclassification", "errors": errors},
        outcomes and {"kind": "outcomes", "columns": outcomes},
        (errors or outcomes) and first,
    ]
    model["components"] = list(filter(None, components))
    posterior = {"kind": "normal", "cov": content["cov"], "root": content["spread"]}
    if resampling := content.get("resampling"):
        posterior |= resampling | {"kind": "bootstrap", "replicates": resampling["theta"]}
    content["posterior"] = posterior | {"levels": content.get("levels")}
    timed = content["totals"]["exact_rows"] == content["totals"]["intervals"]
    content["totals"]["scheme"] = {"exact_times": True} if timed else {}
    stays = content.get("longest_stays")
    content["learnt"] = {} if stays is None else {"longest_stays": stays}


def migrate(content: dict[str, Any], version: int) -> None:
    """Version 4 only added keys and kinds, which take their defaults in older files."""
    for step in (_from_version_1, _from_version_2)[version - 1 :]:
        step(content)
