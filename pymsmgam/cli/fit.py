"""``pymsmgam fit``: from a data file and a model file to a folder of results."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymsmgam import plot
from pymsmgam._files import uninterrupted
from pymsmgam._types import Label
from pymsmgam.cli.model_file import ModelFile
from pymsmgam.cli.outputs import save_figure, save_table
from pymsmgam.components.first_state import FirstState
from pymsmgam.components.misclassification import Misclassification
from pymsmgam.components.outcomes.component import Outcomes
from pymsmgam.components.stay.formulas import semi_markov
from pymsmgam.components.subjects.component import SubjectEffects
from pymsmgam.components.visits.component import VisitProcess, typical_visit
from pymsmgam.data.columns import column_of, numbers
from pymsmgam.data.panel import state_labels
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError
from pymsmgam.plot._curves import with_stay
from pymsmgam.plot._style import Panels
from pymsmgam.prediction.at import At, Population, Rising, frame_of, with_default
from pymsmgam.prediction.profiles import Profiles
from pymsmgam.prediction.quantities import horizon
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOT_CONVERGED = 3
_TABLES = (
    "state_table", "coefficients", "smooths", "intensities", "transition_probabilities",
    "time_in_states", "prevalence", "misclassification", "fitted_outcomes", "initial_distribution",
    "stayers", "visit_rates",
)  # fmt: skip
_PLOTS = (
    "states", "intensities", "occupancy", "prevalence", "smooths", "forest", "survival",
    "aalen_johansen", "intensities_by_stay", "pseudo_residuals", "subject_effects",
    "visit_rates",
)  # fmt: skip
_FILES = (
    "model.json",
    "summary.txt",
    "summary.html",
    "report.html",
    *(f"{n}.csv" for n in _TABLES),
    *(f"{n}.png" for n in _PLOTS),
)
_MOST_AVERAGED = 1000


def run(data_path: Path, model_path: Path, out: Path, overwrite: bool, report: bool) -> int:
    if out.exists() and not out.is_dir():
        raise DataError(f"--out must be a folder, and {out} is a file.")
    earlier = [out / name for name in _FILES if (out / name).exists()]
    if clash := [
        path for path in earlier if path.resolve() in (data_path.resolve(), model_path.resolve())
    ]:
        raise DataError(f"A result would replace the input {clash[0]}. Choose another --out.")
    if earlier and not overwrite:
        raise DataError(
            f"{out} already holds results ({earlier[0].name}). "
            "Choose another --out, or pass --overwrite."
        )
    file = ModelFile.read(model_path)
    data, model = file.build(data_path)
    fit = model.fit(data, **file.fit_options)
    print(fit.summary())

    # Earlier results are touched only once all the new ones exist.
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out, prefix=".") as name:
        _write(fit, file.sections["predict"], Path(name))
        if report:
            fit.report(Path(name) / "report.html", **file.report_options(fit))
        with uninterrupted():
            written = [path.replace(out / path.name) for path in sorted(Path(name).iterdir())]
            for stale in set(earlier) - set(written):
                stale.unlink()
    print(f"\nResults are in {out}")
    return 0 if fit.converged else NOT_CONVERGED


def _write(fit: Fit, predict: dict[str, Any], folder: Path) -> None:
    fit.save(folder / "model.json")
    summary, design = fit.summary(), fit._record.design
    (folder / "summary.txt").write_text(f"{summary}\n", "utf-8")
    page = f'<!doctype html><meta charset="utf-8"><title>pymsmgam</title>{summary._repr_html_()}\n'
    (folder / "summary.html").write_text(page, "utf-8")

    span = horizon(design, predict.get("start"), predict.get("end", design.ranges[design.time][1]))
    start, end = span.start, float(span.ends.max())
    at = _profiles(fit, predict.get("at"))
    at = _rising(
        at, state_labels(predict.get("rising", fit._record.totals.rising), "rising"), start
    )
    if np.isinf(end):
        raise DataError(
            "end in [predict] must be finite. For life expectancy, use fit.life_expectancy."
        )
    times = span.ends if len(span.ends) > 1 else np.linspace(start, end, 11)[1:]
    options = {
        key: predict[key] for key in ("level", "draws", "exclude", "marginal") if key in predict
    } | {"rng": predict.get("seed", 0)}
    level = options.get("level", 0.95)
    tables = {
        "state_table": fit.state_table().reset_index(),
        "coefficients": fit.coefficients(level),
        "smooths": fit.smooths(),
        "intensities": fit.intensities(times, with_stay(fit, at), **options),
        "transition_probabilities": fit.transition_probabilities(start, times, at, **options),
        "time_in_states": fit.time_in_states(start, times, at, **options),
        "prevalence": fit.prevalence(),
    }
    specification = design.specification
    for name, which in _component_tables(specification).items():
        moving = design.time in design.used_by(which)
        whom = at
        for variable, value in typical_visit(design, which).items():
            whom = with_default(whom, variable, value)
        tables[name] = getattr(fit, name)(at=whom, times=times if moving else None, **options)
    for name, table in tables.items():
        save_table(table, folder / f"{name}.csv")

    group = {key: predict[key] for key in ("exclude", "marginal") if key in predict}
    one = at.iloc[:1] if isinstance(at, pd.DataFrame) else at
    plots: dict[str, Callable[[], Axes | Panels]] = {
        "states": lambda: plot.state_diagram(fit),
        "intensities": lambda: plot.intensities(fit, at, **options),
        "occupancy": lambda: plot.occupancy(fit, start, end, one, **group),
        "prevalence": lambda: plot.prevalence(fit),
    }
    single = frame_of(design, at).iloc[:1].drop(columns=design.time, errors="ignore")
    if semi_markov(specification).any():
        plots["intensities_by_stay"] = lambda: plot.intensities_by_stay(fit, single, **options)
    if specification.find(VisitProcess):
        plots["visit_rates"] = lambda: plot.visit_rates(fit, single, **options)
    if specification.find(Outcomes):
        plots["pseudo_residuals"] = lambda: plot.pseudo_residuals(fit, rng=options["rng"])
    if specification.find(SubjectEffects):
        plots["subject_effects"] = lambda: plot.subject_effects(fit)
    if design.smooths:
        plots["smooths"] = lambda: plot.smooths(fit, level=level)
    if tables["coefficients"]["hazard_ratio"].notna().any():
        plots["forest"] = lambda: plot.forest(fit, level=level)
    if specification.final:
        plots["survival"] = lambda: plot.survival(fit, level=level)
    if fit._record.totals.exact_rows == fit._record.totals.intervals and not (
        design.emitted or fit._record.totals.censored
    ):
        plots["aalen_johansen"] = lambda: plot.aalen_johansen(fit)
    for name, draw in plots.items():
        save_figure(draw(), folder / f"{name}.png")


def _profiles(fit: Fit, at: object) -> At:
    design = fit._record.design
    if at is not None:
        return Profiles.of(design, at if isinstance(at, dict) else _table(at), []).shown
    names = [name for name in design.variables if name not in design.worked_out]
    if not names:
        return None
    sample = fit._context(None).sample
    rows = np.flatnonzero(sample.rows.first)
    if len(rows) > _MOST_AVERAGED:
        rows = np.random.default_rng(0).choice(rows, _MOST_AVERAGED, replace=False)
    whom = "all" if len(rows) == sample.rows.first.sum() else "a random sample of"
    print(
        f"\n[predict] has no 'at', so predictions average over {whom} "
        f"{len(rows)} subjects at entry."
    )
    frame = pd.DataFrame(
        {name: design.variables[name].labels(sample.columns[name][rows]) for name in names}
    )
    # The time column's name is the one that no covariate can have.
    return Population(frame.assign(**{design.time: sample.rows.weight[rows]}), weights=design.time)


def _rising(at: At, names: tuple[Label, ...], start: float) -> At:
    """Some covariates rise from their values at the start."""
    frame = at._frame if isinstance(at, Population) else at
    for name in names if isinstance(frame, pd.DataFrame) else ():
        column = column_of(frame, name, "rising in [predict]")
        frame[name] = [Rising(float(value), start) for value in numbers(column)]  # type: ignore[index]
    return at


def _table(at: object) -> dict[str, list[float | str]]:
    if not isinstance(at, list) or not all(isinstance(item, dict) for item in at):
        raise DataError("at in [predict] must be a table such as { age = 50 }, or a list of them.")
    return {str(name): column.tolist() for name, column in pd.DataFrame(at).items()}


def _component_tables(specification: Specification) -> dict[str, range]:
    """The methods of `Fit` that describe a model's components, with the predictors of each."""
    tables = {}
    for component, which in specification.each.items():
        match component:
            case VisitProcess():
                tables["visit_rates"] = which
            case Misclassification():
                tables["misclassification"] = which
            case Outcomes():
                tables["fitted_outcomes"] = which
            case FirstState() if component.formula:
                tables["initial_distribution"] = which
            case SubjectEffects() if component.stayers:
                tables["stayers"] = which
    return tables
