"""The tables that describe a fit itself."""

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam._sizes import MOST_POINTS, require_at_most
from pymsmgam._types import Floats, Label
from pymsmgam.components.subjects.component import SubjectEffects
from pymsmgam.design.basis import Basis
from pymsmgam.design.design import Design, Slot
from pymsmgam.errors import ModelError, listing
from pymsmgam.inference.drawn import Drawn, tail_share
from pymsmgam.record.contents import Record


def coefficients(record: Record, level: float) -> pd.DataFrame:
    slots = [slot for slot in record.design.slots if not slot.basis.is_smooth]
    index = np.concatenate([np.empty(0, dtype=np.intp), *(slot.indices for slot in slots)])
    is_rate = np.array(
        [s.block.predictors[0] in record.design.intensities for s in slots for _ in s.indices], bool
    )
    table = pd.DataFrame(
        {
            "transition": [slot.block.label for slot in slots for _ in slot.basis.names],
            "term": [name for slot in slots for name in slot.basis.names],
        }
        | record.linear(np.eye(len(index)), index, level)
    )
    below = -np.abs(table["estimate"] / table["se"])
    table["p_value"] = 2 * (
        special.stdtr(table["df"], below) if "df" in table else special.ndtr(below)
    )
    if isinstance(drawn := record.posterior.settled(), Drawn):
        skewed = drawn.skewed(np.eye(len(index)), index)
        table.loc[skewed, "p_value"] = tail_share(drawn.replicates[index[skewed]])
    if record.search.stated:
        table["p_value"] = np.nan
    is_ratio = is_rate & (table["term"] != "(Intercept)")
    ratios = {
        "hazard_ratio": "estimate",
        "hazard_ratio_lower": "lower",
        "hazard_ratio_upper": "upper",
    }
    with np.errstate(over="ignore"):
        for name, source in ratios.items():
            table[name] = np.where(is_ratio, np.exp(table[source].to_numpy()), np.nan)
    return _with_subjects(record, "coefficients", table, level)


def _with_subjects(record: Record, name: str, table: pd.DataFrame, level: float) -> pd.DataFrame:
    effects = record.design.specification.find(SubjectEffects)
    return table if effects is None else effects.tabulated(record, name, table, level)


def penalty_names(design: Design) -> list[str]:
    """One for each penalty; a smooth's several are numbered, as mgcv does."""
    return [
        f"{slot.block.label}:{slot.basis.terms[0]}{i + 1 if len(slot.basis.penalties) > 1 else ''}"
        for slot in design.smooths
        for i in range(len(slot.basis.penalties))
    ]


def smooths(record: Record) -> pd.DataFrame:
    rows, sp = [], iter(record.sp)
    for slot, p_value in zip(record.design.smooths, record.smooth_p, strict=True):
        basis, edf = slot.basis, record.edf[slot.span].sum()
        values = [(value := next(sp), value / scale) for scale in basis.scales] or [
            (np.nan, np.nan)
        ]
        rows += [(slot.block.label, basis.terms[0], edf, *pair, p_value) for pair in values]
    return pd.DataFrame(rows, columns=["transition", "term", "edf", "sp", "lambda", "p_value"])


def random_effects(record: Record, level: float) -> pd.DataFrame:
    rows, roots = [], special.ndtri((1 + level) / 2) * np.array([-1, 1])
    for place, sd in record.random_effects().items():
        slot, (lower, upper) = record.design.slots[place], record.random_sd_at(place, roots)
        limits = np.minimum(lower, sd), np.maximum(upper, sd)
        rows.append((slot.block.label, slot.basis.terms[0], slot.basis.width, sd, *limits))
    table = pd.DataFrame(rows, columns=["transition", "term", "levels", "sd", "lower", "upper"])
    return _with_subjects(record, "random_effects", table, level)


def history(record: Record) -> pd.DataFrame:
    names = [f"sp {name}" for name in penalty_names(record.design)]
    columns = ["loglik", "edf", "score", "movement", "steps", *names]
    table = pd.DataFrame(record.search.rounds, columns=columns, copy=True).astype({"steps": int})
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="round"))


def optima(record: Record) -> pd.DataFrame:
    found = record.search.optima
    if found is None:
        penalties = [
            (slot.span, matrix) for slot in record.design.smooths for matrix in slot.basis.penalties
        ]
        sizes = [record.theta[span] @ matrix @ record.theta[span] for span, matrix in penalties]
        found = np.array([[record.loglik, record.loglik - record.sp @ sizes / 2, 1, *record.theta]])
    columns = ["loglik", "penalised_loglik", "starts", *record.design.names]
    table = pd.DataFrame(found, columns=columns, copy=True).astype({"starts": int})
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="optimum"))


def state_table(record: Record) -> pd.DataFrame:
    counts: dict[Label, dict[Label, int]] = {}
    for start, end, count in record.totals.moves:
        counts.setdefault(start, {})[end] = count
    return pd.DataFrame.from_dict(counts, orient="index").rename_axis(index="from", columns="to")


def smooth_curve(
    record: Record, transition: str, term: str, points: int, level: float
) -> pd.DataFrame:
    design, slot = record.design, _find_smooth(record.design, transition, term)
    if slot.basis.codes is not None:
        (name,), estimate = slot.basis.variables, record.theta[slot.span]
        se = np.sqrt(record.posterior.variances[slot.span])
        half = special.ndtri((1 + level) / 2) * se
        values = {
            "estimate": estimate,
            "se": se,
            "lower": estimate - half,
            "upper": estimate + half,
        }
        return pd.DataFrame({name: design.variables[name].labels(slot.basis.codes)} | values)
    basis = slot.basis.without_by()
    numeric = sum(design.variables[name].kind == "number" for name in basis.variables)
    require_at_most("The number of points", points**numeric, MOST_POINTS)
    columns, x = on_grid(design, basis, points)
    shown = pd.DataFrame({name: design.variables[name].labels(v) for name, v in columns.items()})
    values = record.linear(x.T, slot.span, level)
    return shown.rename(columns={name: f"at_{name}" for name in values}).assign(**values)


def on_grid(design: Design, basis: Basis, points: int) -> tuple[dict[str, Floats], Floats]:
    """A grid over a smooth's variables, and its basis there, of shape (columns, points)."""
    axes = [_axis(design, basis, name, points) for name in basis.variables]
    grids = np.meshgrid(*axes, indexing="ij")
    columns = {name: grid.ravel() for name, grid in zip(basis.variables, grids, strict=True)}
    return columns, basis.matrix(columns, design.variables, grids[0].size)[0]


def _find_smooth(design: Design, transition: str, term: str) -> Slot:
    found = {(slot.block.label, slot.basis.terms[0]): slot for slot in design.smooths}
    if (transition, term) not in found:
        raise ModelError(
            f"There is no smooth {term!r} on {transition!r}. There are: {listing(found)}."
        )
    return found[transition, term]


def _axis(design: Design, basis: Basis, name: str, points: int) -> Floats:
    variable = design.variables[name]
    if variable.kind != "number":
        return np.arange(len(variable.levels) or 2, dtype=float)
    for expression in basis.expressions:
        if expression["levels"] and expression["variables"] == (
            name,
        ):  # as in s(factor(x), bs="re")
            levels = pd.to_numeric(pd.Series(expression["levels"]), errors="coerce")
            if levels.notna().all():
                return levels.to_numpy(dtype=float)
    return np.linspace(*design.ranges[name], points)
