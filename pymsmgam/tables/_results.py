"""Tables of what a fit found: hazard ratios and expectancies."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._runtime import random_generator
from pymsmgam._types import Times
from pymsmgam.data.panel import PanelData
from pymsmgam.design.design import Design, Slot
from pymsmgam.errors import ModelError
from pymsmgam.prediction.at import At
from pymsmgam.prediction.intervals import Options, checked_level, require_options
from pymsmgam.prediction.mixes import Start
from pymsmgam.results.fit import Fit
from pymsmgam.tables import _text
from pymsmgam.tables._table import Table, captioned

_NOT_GROUPS = {"time", "start", "initial", "estimate", "lower", "upper", "se", "p_value"}


def hazard_ratios(
    fit: Fit, *, level: float = 0.95, digits: int = 2, labels: Mapping[str, str] | None = None
) -> Table:
    """Hazard ratios with their limits: a row for each term, and a column for each transition.

    Parameters
    ----------
    fit : Fit
    level : float, default 0.95
    digits : int, default 2
    labels : dict, optional
        Words to print in place of covariates' names.

    Returns
    -------
    Table
        A shared effect stands in each of its columns. Smooths have no one ratio, and the note names
        them.
    """
    record, level = fit._record, checked_level(level)
    design = record.design
    # For each row and transition, its coefficients and what each is multiplied by.
    effects: dict[str, dict[int, dict[int, float]]] = {}
    shared = []
    for slot in (x for x in design.slots if not x.basis.is_smooth):
        multipliers = np.broadcast_to(slot.block.multipliers, len(slot.block.predictors))
        on = {
            k: x
            for k, x in zip(slot.block.predictors, multipliers, strict=True)
            if k in design.rates
        }
        for index, row in _rows(design, slot, labels or {}).items() if on else ():
            shared += [row] * (len(on) > 1)
            for k, multiplier in on.items():
                effects.setdefault(row, {}).setdefault(k, {})[index] = float(multiplier)
    if not effects:
        raise ModelError("The model has no parametric effect on a rate. Plot its smooths instead.")

    def cell(weights: dict[int, float] | None) -> str:
        if weights is None:
            return ""
        if np.isin(index := np.array(list(weights)), record.unidentified).any():
            return "not determined"
        found = record.linear(np.array([list(weights.values())]), index, level)
        with np.errstate(over="ignore"):
            ratios = [np.exp(found[name][0]) for name in ("estimate", "lower", "upper")]
        return _text.with_limits(*(_text.ratio(x, digits) for x in ratios))

    columns = {
        name: [cell(by_transition.get(k)) for by_transition in effects.values()]
        for k, name in enumerate(transition_names(fit).values())
    }
    smooths = [s.basis.terms[0] for s in design.smooths if s.block.predictors[0] in design.rates]
    notes = {
        "The model also has {}.": smooths,
        "One effect is shared between transitions for {}.": shared,
        "Ratios are for subjects with the same {}.": list(design.specification.latent),
        "Ratios of deaths are of the excess over the {} rate.": ["background"]
        * bool(design.specification.summands),
    }
    return captioned(
        pd.DataFrame(columns, pd.Index(list(effects), name="term")),
        f"Hazard ratios, with {100 * level:g}% confidence limits",
        " ".join(text.format(", ".join(dict.fromkeys(x))) for text, x in notes.items() if x),
    )


def transition_names(fit: Fit) -> dict[str, str]:
    """By label. They are the labels themselves, unless the states have names."""
    names = dict(fit._record.totals.state_names)
    return {
        label: " \u2192 ".join(names.get(x, str(x)) for x in pair) if names else label
        for pair, label in fit.transitions.items()
    }


def _rows(design: Design, slot: Slot, labels: Mapping[str, str]) -> dict[int, str]:
    """By coefficient. A factor's level is written out, with the level that it is compared with."""
    rows, basis = {}, slot.basis
    for index, name, term in zip(slot.indices.tolist(), basis.names, basis.terms, strict=True):
        variable = design.variables.get(term.strip("`"))
        title = labels.get(term.strip("`"), term)
        levels = () if variable is None else variable.r_levels
        left_out = [x for x in levels if term + x not in basis.names]
        if name == "(Intercept)" or (levels and not left_out):  # then they are rates, not ratios
            continue
        if name.removeprefix(term) in levels and len(left_out) == 1:
            rows[index] = f"{title}: {name.removeprefix(term)} vs {left_out[0]}"
        elif name == term or (variable is not None and variable.kind == "flag"):
            rows[index] = title
        else:
            rows[index] = labels.get(name, name)
    return rows


def expectancies(
    fit: Fit,
    start: Times,
    end: float = np.inf,
    at: At = None,
    *,
    initial: Start = None,
    digits: int = 1,
    discount: float = 0.0,
    hold_from: float | None = None,
    data: PanelData | None = None,
    **options: Unpack[Options],
) -> Table:
    """Expected time in each living state and in all, by group and starting age, with limits.

    Parameters
    ----------
    fit : Fit
    start, end, at, initial, discount, hold_from, data
        As in `Fit.time_in_states`, with one ``end``. Without ``initial``, rows are by the state at
        the start too.
    digits : int, default 1
    **options
        As in `Fit.time_in_states`. With ``versus``, the table is of differences.

    Returns
    -------
    Table
        Its last column is the share of life that is spent in the first state.
    """
    require_options("expectancies", options)
    if np.ndim(end) or options.get("samples") is True:
        raise ModelError(
            f"This table takes one end, and gives limits. Use {say.member('time_in_states')}."
        )
    totals, specification = fit._record.totals, fit._record.design.specification
    names, time = dict(totals.state_names), totals.time_name or fit._record.design.time
    if not isinstance(options.get("rng"), int):  # so that all the columns have the same draws
        options["rng"] = int(random_generator(options.get("rng")).integers(2**63))
    starts = np.atleast_1d(start).tolist()
    asked: dict[str, Any] = {"initial": initial, "discount": discount, "hold_from": hold_from}
    asked |= {"data": data, **options}
    by_state = fit.time_in_states(starts, end, at, **asked)
    by_state = by_state[~by_state["to_state"].isin(specification.absorbing)]
    keys = [name for name in by_state if name not in {*_NOT_GROUPS, "from_state", "to_state"}]
    groups = [name for name in keys if by_state[name].astype(str).nunique() > 1]
    stubs = [*groups, "start", *["from_state"] * (initial is None)]

    def column(table: pd.DataFrame, scale: float = 1.0) -> pd.Series:
        values = table[["estimate", "lower", "upper"]].to_numpy() * scale
        cells = [_text.with_limits(*(_text.number(x, digits) for x in row)) for row in values]
        rows = table[stubs].map(_text.label)
        if initial is None:
            rows["from_state"] = [_text.state(x, names, {}) for x in table["from_state"]]
        cells = pd.Series(cells, pd.MultiIndex.from_frame(rows))
        return cells[~cells.index.duplicated()]

    states = [x for x in fit.states if (by_state["to_state"] == x).any()]
    named = {x: names.get(x, f"state {x}" if not isinstance(x, str) else x) for x in states}
    columns = {named[x]: column(by_state[by_state["to_state"] == x]) for x in states}
    if specification.absorbing:
        columns["in all"] = column(fit.life_expectancy(starts, end, at, **asked))
    ratio = options.get("contrast") == "ratio"
    shares = fit.time_in_states(starts, end, at, share=True, **asked)
    first = shares[shares["to_state"] == states[0]]
    columns[f"% {named[states[0]]}"] = column(first, 1 if ratio else 100)
    table = pd.DataFrame(columns, column(by_state).index).fillna("")
    table.index.names = [*groups, time, *["state then"] * (initial is None)]

    held = [f"{x} = {_text.label(by_state[x].iloc[0])}" for x in keys if x not in groups]
    notes = [
        f"Counted up to {time} {end:g}." * bool(np.isfinite(end)),
        f"For {', '.join(held)}.".replace("versus_", "against ") * bool(held),
    ]
    if initial is not None:
        mix = by_state["initial"].iloc[0]
        notes.append(
            f"Starting state: {named[mix]}." if mix in named else f"Starting mix of states: {mix}."
        )
    what = "Expected time" if options.get("versus") is None else "Difference in expected time"
    what = "Ratio of expected time" if ratio else what
    return captioned(
        table if len(stubs) > 1 else table.set_axis(table.index.get_level_values(0)),
        f"{what} in each state, with {100 * options.get('level', 0.95):g}% confidence limits",
        " ".join(filter(None, notes)),
    )
