"""A fit's summary, as text and as HTML."""

import html
import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam.components.stay.formulas import semi_markov
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.errors import counted, listing
from pymsmgam.inference.smoothing import CYCLE, FIXED_POINT, GIVEN
from pymsmgam.likelihood.features import name_terms
from pymsmgam.likelihood.replicate_weights import KINDS
from pymsmgam.record import cautions
from pymsmgam.record.contents import Record
from pymsmgam.record.roles import Reports
from pymsmgam.results import tables

_WIDTH = 96
_HEADINGS = {
    "hazard_ratio": "HR",
    "hazard_ratio_lower": "HR lower",
    "hazard_ratio_upper": "HR upper",
}


class Summary(str):
    """A fit's summary: a string that a notebook shows as tables."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(
    record: Record, words: Mapping[str, str] | None = None, level: float = 0.95
) -> Summary:
    """``words`` replace the labels of transitions and other blocks, where the states have names."""
    facts, notes = _facts(record), _notes(record)
    if words:
        names = record.totals.state_names
        facts.insert(1, ("States", ", ".join(f"{state} = {name}" for state, name in names)))
    coefficients = tables.coefficients(record, level).drop(columns=["lower", "upper"])
    limits = f"{100 * level:g}% limits"
    sections = {
        f"Parametric terms (link scale; hazard ratios with {limits})": coefficients.rename(
            columns=_HEADINGS
        ),
        "Smooth terms (approximate p-values)": tables.smooths(record),
        f"Random effects (standard deviations with {limits})": tables.random_effects(record, level),
    }
    shown = {
        title: _formatted(table.replace({"transition": dict(words)}) if words else table)
        for title, table in sections.items()
        if len(table)
    }

    lines = [
        f"Multistate {'semi-' * int(semi_markov(record.design.specification).any())}Markov model",
        "",
    ]
    for name, fact in facts:
        lines += textwrap.wrap(
            fact, _WIDTH, initial_indent=f"{name:<14}", subsequent_indent=" " * 14
        )
    for title, table in shown.items():
        lines += ["", title, *(line.rstrip() for line in table.to_string(index=False).splitlines())]
    for note in notes:
        lines += ["", *textwrap.wrap(f"Note: {note}", _WIDTH, break_on_hyphens=False)]
    summary = Summary("\n".join(lines))

    left = ' style="text-align:left"'
    rows = "".join(f"<tr><th{left}>{n}</th><td{left}>{html.escape(f)}</td></tr>" for n, f in facts)
    summary._html = "".join(
        [
            # The class keeps notebooks from typesetting text between dollar signs.
            f'<div class="tex2jax_ignore mathjax_ignore"><h4>{lines[0]}</h4><table>{rows}</table>',
            *(
                f"<h5>{title}</h5>{table.to_html(index=False, border=0)}"
                for title, table in shown.items()
            ),
            *(f"<p><b>Note:</b> {html.escape(note)}</p>" for note in notes),
            "</div>",
        ]
    )
    return summary


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    for name in table.select_dtypes("number"):
        digits = 2 if name == "p_value" else 5 if name in ("sp", "lambda") else 4
        table[name] = ["" if np.isnan(value) else f"{value:.{digits}g}" for value in table[name]]
    return table


def _facts(record: Record) -> list[tuple[str, str]]:
    totals, settings, specification = record.totals, record.settings, record.design.specification
    if record.search.stated:
        source = (
            "from the priors alone" if record.posterior.root.any() else "given, and not estimated"
        )
        found = [("Fit", f"log-likelihood {record.loglik:.3f}")] * bool(totals.intervals)
        return [
            ("Values", source),
            *found,
            *(x for c in specification.having(Reports) for x in c.facts(record)),
        ]
    data = f"{counted(totals.subjects, 'subject')}, {counted(totals.intervals, 'interval')}"
    data += (", from counts" if totals.counts else ", weighted") * totals.weighted
    data += f"; {totals.exact_rows:,} exactly timed" * bool(totals.exact_rows)
    dropped = "; ".join(f"{counted(count, 'row')} {reason}" for reason, count in totals.dropped)
    facts = [("Data", data), ("Dropped", dropped or "nothing")]
    for state in specification.final:
        if state in totals.exact_death and totals.exact_rows < totals.intervals:
            how = "exact death: time of entry known, the state just before unknown"
        elif totals.exact_rows == totals.intervals:
            how = "exact time of entry, from the state last seen"
        else:
            how = (
                "interval-censored: entered at some time between two rows (see "
                f"{say.argument('exact_death')})"
            )
        facts.append(("Absorbing", f"state {state}, {how}"))
    facts += [
        ("Dated entry", f"state {state}, from a state that may not be known")
        for state in totals.scheme.get("exact_entry", ())
    ]
    facts += [
        ("Censored", f"{code} means one of {listing(members)}")
        for code, members in totals.censored
        if code != UNKNOWN
    ]
    facts += [fact for c in specification.having(Reports) for fact in c.facts(record)]
    facts += _of_first_rows(record) + _unused(record)
    facts.append(("Method", _method(record)))
    if settings.continuous:
        error = f"; log-likelihood within about {record.search.error:.1g}"
        facts.append(("Rates", "exact likelihood" + error * bool(record.search.error)))
    elif settings.cuts is not None:
        facts.append(
            ("Rates", f"at the midpoints of a grid of {counted(len(settings.cuts) - 1, 'cell')}")
        )
    elif record.design.varies_with_time or totals.rising:
        facts.append(("Rates", "frozen at the start of each interval"))
    fit = f"log-likelihood {record.loglik:.3f}, edf {record.edf.sum():.2f}, "
    fit += f"AIC {record.aic:.2f}, BIC {record.bic:.2f}"
    fit += f" (n = {totals.weighted_intervals:,.10g} intervals)"
    return [
        *facts,
        ("Fit", fit),
        ("Convergence", _convergence(record)),
        ("Covariance", _covariance(record)),
    ]


def _of_first_rows(record: Record) -> list[tuple[str, str]]:
    """Where subjects enter at different times, it matters when their unseen effects are drawn."""
    specification, entry = record.design.specification, record.totals.entry
    unseen = [*specification.latent, *["first state"] * specification.hidden]
    if not unseen or specification.origin is not None or not any(entry):
        return []
    times = " to ".join(dict.fromkeys(f"{time:g}" for time in entry))
    text = (
        f"at {record.design.time} = {times}; the distribution of {' and '.join(unseen)} is that "
        "on first rows. To condition on survival from an origin, use entry="
    )
    return [("Entry", text)]


def _unused(record: Record) -> list[tuple[str, str]]:
    """Options of the data that only some models read."""
    specification, scheme = record.design.specification, record.totals.scheme
    has = {component.name for component in specification.components}
    needs = {"initiated": "visits", "entered": "duration", "known_state": "misclassification"}
    return [
        ("Unused", f"{say.option(**{option: scheme[option]})}, as the model has no {lacked}")
        for option, component in needs.items()
        if option in scheme and component not in has
        for lacked in [say.argument(component)]
    ]


def _method(record: Record) -> str:
    settings = record.settings
    grid = "exact" if settings.continuous else None if settings.cuts is None else "cells"
    named = {(None, "ubre", "outer"): "paper", ("exact", "marginal", "observed"): "accurate"}
    if name := named.get((grid, settings.criterion, settings.information)):
        return f"preset {name!r}"
    kind = {"exact": "the exact likelihood", None: "frozen rates", "cells": "a grid"}[grid]
    return f"{kind}, criterion {settings.criterion!r}, information {settings.information!r}"


def _convergence(record: Record) -> str:
    search = record.search
    criterion = record.settings.criterion.upper().replace("MARGINAL", "marginal likelihood")
    text = f"{'converged' if search.converged else 'NOT CONVERGED'} after "
    text += f"{counted(search.steps, 'step')}"
    rounds = counted(len(search.rounds), "round")
    smoothing = {
        GIVEN: "; sp as given" * bool(len(record.sp)),
        FIXED_POINT: f"; sp by {criterion}, a fixed point after {rounds}",
        CYCLE: f"; sp by {criterion} cycled, so the best fit of {rounds} was kept",
    }
    return text + smoothing.get(search.smoothing, f"; sp by {criterion} did not settle in {rounds}")


def _covariance(record: Record) -> str:
    settings = record.settings
    if (replicates := settings.replicates) is not None:
        text = f"{KINDS[replicates['kind']]}, with {len(replicates['columns'])} replicate weights"
    elif settings.cluster is not None:
        text = f"sandwich, clustered by {settings.cluster}"
        text += f" within strata of {settings.strata}" * (settings.strata is not None)
    else:
        text = (
            "observed information"
            if settings.information == "observed"
            else "outer product of scores"
        )
    added = f"; allows for the uncertainty of sp, which adds {record.added_df:.2f} df to AIC"
    return record.posterior.source(text + added * bool(record.added_df))


def _notes(record: Record) -> list[str]:
    notes = []
    if len(record.unidentified):
        notes.append(f"The data do not determine {name_terms(record.design, record.unidentified)}.")
    notes += record.posterior.notes()
    penalised = [slot for slot in record.design.smooths if slot.basis.penalties]
    priors = () if record.trend_priors is None else record.trend_priors
    if weak := [s.span.start for s, prior in zip(penalised, priors, strict=False) if prior]:
        notes.append(
            f"The data say little about the trend of {name_terms(record.design, np.array(weak))}, "
            "so a weak prior keeps it from running away."
        )
    if frozen := cautions.frozen_rates(record):
        notes.append(f"{frozen} Refit with preset='accurate' or grid= to remove this bias.")
    if held := cautions.held_clocks(record):
        notes.append(held)
    if rival := cautions.rival_optimum(record):
        notes.append(rival)
    return notes
