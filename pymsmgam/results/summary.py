"""A fit's summary, as text and as HTML."""

import html
import textwrap

import numpy as np
import pandas as pd

from pymsmgam.assembly.features import name_terms
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.errors import counted, listing
from pymsmgam.estimation.smoothing import CYCLE, FIXED_POINT, GIVEN
from pymsmgam.record import cautions
from pymsmgam.record.contents import Record
from pymsmgam.results import tables

_WIDTH = 96
_HEADINGS = {
    "hazard_ratio": "HR",
    "hazard_ratio_lower": "HR lower",
    "hazard_ratio_upper": "HR upper",
}
_ENOUGH_REFITS = 100


class Summary(str):
    """A fit's summary: a string that a notebook shows as tables."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(record: Record) -> Summary:
    facts, notes = _facts(record), _notes(record)
    coefficients = tables.coefficients(record, 0.95).drop(columns=["lower", "upper"])
    scale = "link" if record.design.specification.outcomes else "log"
    sections = {
        f"Parametric terms ({scale} scale; hazard ratios with 95% limits)": coefficients.rename(
            columns=_HEADINGS
        ),
        "Smooth terms (approximate p-values)": tables.smooths(record),
        "Random effects (standard deviations with 95% limits)": tables.random_effects(record, 0.95),
    }
    shown = {title: _formatted(table) for title, table in sections.items() if len(table)}

    lines = [
        f"Multistate {'semi-' * int(record.design.specification.clocked.any())}Markov model",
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
    account, settings, specification = record.account, record.settings, record.design.specification
    data = f"{counted(account.subjects, 'subject')}, {counted(account.intervals, 'interval')}"
    data += ", weighted" * account.weighted
    data += f"; {account.exact_rows:,} exactly timed" * bool(account.exact_rows)
    dropped = "; ".join(f"{counted(count, 'row')} {reason}" for reason, count in account.dropped)
    facts = [("Data", data), ("Dropped", dropped or "nothing")]
    for state in specification.absorbing:
        if specification.outcomes and state not in specification.final:
            continue
        if state in account.exact_death and account.exact_rows < account.intervals:
            how = "exact death: time of entry known, the state just before unknown"
        elif account.exact_rows == account.intervals:
            how = "exact time of entry, from the state last seen"
        else:
            how = "interval-censored: entered at some time between two rows (see exact_death=)"
        facts.append(("Absorbing", f"state {state}, {how}"))
    facts += [
        ("Censored", f"{code} means one of {listing(own)}")
        for code, own in account.censored
        if code != UNKNOWN
    ]
    if specification.errors:
        errors = [
            f"{true} read as {seen}" + ("" if isinstance(value, str) else f" (fixed at {value:g})")
            for (true, seen), value in specification.errors
        ]
        facts.append(("Misread", ", ".join(errors)))
    if clocked := [
        s for s, own in zip(specification.states, specification.clocked, strict=True) if own
    ]:
        facts.append(
            ("Duration", f"{record.design.stay} is the time since entering {listing(clocked)}")
        )
    for name, own in specification.outcomes:
        limits = {
            "truncated to": own.truncated,
            "detected within": own.detection,
            "fixed": own.fixed,
        }
        extras = "".join(f"; {what} {value}" for what, value in limits.items() if value)
        facts.append(("Outcome", f"{name}: {own.family} in {listing(own.states or ())}{extras}"))
    facts.append(("Method", _method(record)))
    if settings.exact:
        error = f"; log-likelihood within about {record.search.error:.1g}"
        facts.append(("Rates", "exact likelihood" + error * bool(record.search.error)))
    elif settings.edges is not None:
        facts.append(
            ("Rates", f"at the midpoints of a grid of {counted(len(settings.edges) - 1, 'cell')}")
        )
    elif record.design.varies_with_time or account.rising:
        facts.append(("Rates", "frozen at the start of each interval"))
    fit = f"log-likelihood {record.loglik:.3f}, edf {record.edf.sum():.2f}, "
    fit += f"AIC {record.aic:.2f}, BIC {record.bic:.2f}"
    return [
        *facts,
        ("Fit", fit),
        ("Convergence", _convergence(record)),
        ("Covariance", _covariance(record)),
    ]


def _method(record: Record) -> str:
    own = record.settings
    grid = "exact" if own.exact else None if own.edges is None else "cells"
    named = {(None, "ubre", "outer"): "paper", ("exact", "marginal", "observed"): "accurate"}
    if name := named.get((grid, own.criterion, own.information)):
        return f"preset {name!r}"
    kind = {"exact": "the exact likelihood", None: "frozen rates", "cells": "a grid"}[grid]
    return f"{kind}, criterion {own.criterion!r}, information {own.information!r}"


def _convergence(record: Record) -> str:
    search, criterion = (
        record.search,
        record.settings.criterion.upper().replace("MARGINAL", "marginal likelihood"),
    )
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
    settings, resampling = record.settings, record.resampling
    if resampling is not None:
        return (
            f"bootstrap, from {counted(resampling.theta.shape[1], 'refit')}; "
            f"{len(resampling.failures)} more failed; "
            f"{resampling.unidentified} left an effect unidentified"
        )
    if settings.cluster is not None:
        text = f"sandwich, clustered by {settings.cluster}"
    else:
        text = (
            "observed information"
            if settings.information == "observed"
            else "outer product of scores"
        )
    added = f"; allows for the uncertainty of sp, which adds {record.added_df:.2f} df to AIC"
    return text + added * bool(record.added_df)


def _notes(record: Record) -> list[str]:
    notes = []
    if len(record.unidentified):
        notes.append(f"The data do not determine {name_terms(record.design, record.unidentified)}.")
    if record.resampling is not None and record.resampling.theta.shape[1] < _ENOUGH_REFITS:
        notes.append(f"Percentile limits from fewer than {_ENOUGH_REFITS} refits are unreliable.")
    penalised = [slot for slot in record.design.smooths if slot.part.penalties]
    priors = () if record.trend_priors is None else record.trend_priors
    if weak := [s.span.start for s, own in zip(penalised, priors, strict=False) if own]:
        notes.append(
            f"The data say little about the trend of {name_terms(record.design, np.array(weak))}, "
            "so a weak prior keeps it from running away."
        )
    if frozen := cautions.frozen_rates(record):
        notes.append(f"{frozen} Refit with preset='accurate' or grid= to remove this bias.")
    if rival := cautions.rival_optimum(record):
        notes.append(rival)
    return notes
