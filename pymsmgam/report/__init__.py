"""`Fit.report`: one page with an analysis from its data to its methods. It computes nothing."""

import datetime
import platform
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymsmgam import plot, tables
from pymsmgam._files import replacing
from pymsmgam._types import Floats
from pymsmgam._version import __version__
from pymsmgam.data.panel import PanelData
from pymsmgam.data.suspicions import keeps_only_changes
from pymsmgam.diagnostics.prevalence import LONGEST
from pymsmgam.errors import collected, counted
from pymsmgam.numerics import across
from pymsmgam.plot._curves import with_stay
from pymsmgam.prediction.at import At, Population, frame_of
from pymsmgam.prediction.intervals import checked_draws, checked_level
from pymsmgam.prediction.mixes import Start
from pymsmgam.prediction.profiles import Profiles
from pymsmgam.prediction.quantities import horizons
from pymsmgam.prediction.source import Source
from pymsmgam.report import methods, whom
from pymsmgam.report.page import Page
from pymsmgam.results.fit import Fit
from pymsmgam.tables import _text
from pymsmgam.tables._results import transition_names
from pymsmgam.tables._table import Table, captioned

_MOST_FOR_INCIDENCE = 50_000  # intervals; past that the check is left to be asked for


def write(fit: Fit, path: str | PathLike[str], title: str, **asked: Any) -> None:
    """The arguments are those of `Fit.report`."""
    with replacing(path) as temporary:
        with collected(quietly=True) as warnings:
            report, page = _Report.of(fit, **asked), Page(title)
            report.of_data(page)
            report.of_model(page)
            mix, decomposed = report.of_expectancies(page)
            report.of_checks(page)
            text = methods.paragraph(fit._record, mix, decomposed, report.options["draws"])
        given = list(dict.fromkeys([*fit._warned, *warnings]))
        page.section("Warnings")
        page.items(given) if given else page.text("None was given.")
        if fit._data is None:
            page.text("Those given when the model was fitted are not kept in a saved fit.", "note")
        page.section("Methods")
        page.text(text)
        page.items(methods.cited(text))
        report.of_versions(page)
        alert = "The fit did not converge. " * (not fit.converged)
        alert += f"Read the {counted(len(given), 'warning')} below." * bool(given)
        temporary.write_text(page.html(alert), "utf-8")


@dataclass(frozen=True)
class _Report:
    fit: Fit
    data: PanelData | None
    source: Source | None
    by: list[str]
    at: At
    starts: Floats
    end: float
    initial: Start
    options: dict[str, Any]  # of every prediction

    @classmethod
    def of(
        cls,
        fit: Fit,
        *,
        at: At,
        by: list[str],
        start: Any,
        end: float | None,
        initial: Start,
        data: PanelData | None,
        options: dict[str, Any],
    ) -> "_Report":
        """The user's own arguments are checked here, so a mistake is an error and not a gap."""
        design = fit._record.design
        source = None if data is None and fit._data is None else fit._source(data)
        if options["exclude"] is None and options["marginal"] is None and at is None:
            options = options | {"exclude": whom.random_effects(design) or None}
        at = whom.profiles(design, source, by) if at is None else at
        if not isinstance(at, Population | None):
            at = Profiles.of(design, at, []).shown.assign(
                **frame_of(design, at).reset_index(drop=True)
            )
        checked_level(options["level"]), checked_draws(options["draws"])
        span = horizons(
            design,
            whom.starts(fit._record) if start is None else np.atleast_1d(start),
            design.ranges[design.time][1] if end is None else end,
            None,
        )
        trial: dict[str, Any] = options | {"draws": 0}
        fit.intensities(span.start, with_stay(fit, at), **trial)
        if (
            initial is None
            and (source or fit._record.totals.first_states)
            and not fit._at_sites(data)
        ):
            groups = [name for name in by if name in design.variables] * (source is not None)
            initial = f"observed by {' + '.join(groups)}" if groups else "observed"
        elif initial is not None:
            fit._mix(initial, data)
        starts, last = np.unique(span.each_start), float(span.ends.max())
        return cls(fit, data, source, by, at, starts, last, initial, options)

    def of_data(self, page: Page) -> None:
        fit = self.fit
        page.section("Data")
        if not fit._record.totals.intervals:
            return
        page.table("The flow", lambda: tables.flow(fit))
        if self.source is not None:
            page.table("The cohort", lambda: tables.cohort(fit, data=self.data))
        page.table("The moves", lambda: tables.moves(fit))
        page.figure("States, with the moves seen", lambda: plot.state_diagram(fit))

    def of_model(self, page: Page) -> None:
        fit, level, design = self.fit, self.options["level"], self.fit._record.design
        page.section("Model")
        page.items(f"{block.label}: {block.formula.text}" for block in design.specification.blocks)
        page.markup(f'<div class="wide summary">{fit.summary()._repr_html_()}</div>')
        page.section("Hazards")
        if fit.coefficients()["hazard_ratio"].notna().any():
            page.table("Hazard ratios", lambda: tables.hazard_ratios(fit, level=level))
            page.figure("Hazard ratios", lambda: plot.forest(fit, level=level))
        if not fit._record.search.stated and len(tests := fit.test_terms()):
            page.table("Tests", lambda: _tests(tests, transition_names(fit)))
        page.figure(
            f"Transition intensities{self._held}",
            lambda: plot.intensities(fit, self.at, data=self.data, **self.options),
        )
        if design.smooths:
            page.figure("Smooth terms", lambda: plot.smooths(fit, level=level, data=self.data))

    def of_expectancies(self, page: Page) -> tuple[str | None, bool]:
        """Gives the mix that was used, and whether a difference was decomposed."""
        fit, starts, end, at = self.fit, self.starts, self.end, self.at
        asked: dict[str, Any] = self.options | {"initial": self.initial, "data": self.data}
        page.section("Expectancies")
        table = page.table(
            "Expectancies", lambda: tables.expectancies(fit, starts, end, at, **asked)
        )
        if table is None:
            return None, False
        if len(starts) > 1 and self.initial is not None:
            page.figure(
                "Expectancies by age", lambda: plot.expectancies(fit, starts, end, at, **asked)
            )
        page.table("Episodes", lambda: self._episodes(fit.episodes(starts[0], end, at, **asked)))
        decomposed = False
        if isinstance(at, pd.DataFrame) and len(at) == 2:
            one, other, differing = at.iloc[:1], at.iloc[1:], self._differing
            sides = [", ".join(f"{x} = {_text.label(at[x][k])}" for x in differing) for k in (0, 1)]
            decomposed = page.figure(
                f"Where the difference comes from: {sides[0]}, less {sides[1]}, from {starts[0]:g}",
                lambda: plot.decomposition(fit, starts[0], end, one, versus=other, **asked),
            )
        return None if self.initial is None else str(
            fit._mix(self.initial, self.data).label
        ), decomposed

    def of_checks(self, page: Page) -> None:
        fit, data, level = self.fit, self.data, self.options["level"]
        page.section("Checks")
        if self.source is None:
            return page.text("The checks need the data. Pass them to the report as data=.")
        if fit._record.design.specification.final:
            page.figure(
                "Survival against Kaplan-Meier", lambda: plot.survival(fit, data=data, level=level)
            )
        if not self.source.agreed(lambda held: keeps_only_changes(held.sample.rows)):
            # The dead count for as long as anyone who entered with them could have been followed.
            page.figure(
                "Prevalence, observed and expected",
                lambda: plot.prevalence(fit, follow_up=LONGEST, data=data),
            )
        if self.source.agreed(lambda x: across.total(len(x.sample.rows))) <= _MOST_FOR_INCIDENCE:
            page.figure(
                "Rates by period, observed and fitted",
                lambda: plot.incidence(fit, level=level, data=data),
            )

    def of_versions(self, page: Page) -> None:
        fitted = ", ".join(f"{name} {x}" for name, x in self.fit.versions.items() if x)
        page.section("Versions")
        page.items(
            [
                f"Fitted with {fitted}.",
                f"Reported on {datetime.date.today()} with pymsmgam {__version__}, Python "
                f"{platform.python_version()}, numpy {np.__version__}, scipy {scipy.__version__} "
                f"and pandas {pd.__version__}.",
                f"Limits use {self.options['draws']:,} draws, with the seed {self.options['rng']}.",
            ]
        )

    @property
    def _differing(self) -> list[str]:
        at = self.at if isinstance(self.at, pd.DataFrame) else pd.DataFrame()
        return [name for name in at if at[name].astype(str).nunique() > 1]

    @property
    def _held(self) -> str:
        """The covariates that all the profiles share."""
        if not isinstance(self.at, pd.DataFrame):
            return ", over a population" * isinstance(self.at, Population)
        held = [f"{x} = {_text.label(self.at[x][0])}" for x in self.at if x not in self._differing]
        return f", for {', '.join(held)}" * bool(held)

    def _episodes(self, table: pd.DataFrame) -> Table:
        names = dict(self.fit._record.totals.state_names)
        cells = [
            _text.with_limits(
                *(_text.number(x, 1 if measure.startswith("age") else 2) for x in row)
            )
            for measure, *row in table[["measure", "estimate", "lower", "upper"]].to_numpy()
        ]
        groups = [name for name in self._differing if name in table]
        keys = (
            table[groups]
            .map(_text.label)
            .assign(state=table["state"].map(lambda x: names.get(x, x)))
        )
        wide: dict[tuple, dict[str, str]] = {}
        for key, measure, cell in zip(
            keys.itertuples(index=False), table["measure"], cells, strict=True
        ):
            wide.setdefault(tuple(key), {})[measure.replace("_", " ")] = cell
        order = ["risk", "age at first entry", "number", "length"]
        frame = pd.DataFrame.from_dict(wide, orient="index").reindex(columns=order).fillna("")
        return captioned(
            frame.rename_axis(list(keys.columns)),
            f"Episodes in each state, from {self.starts[0]:g}{self._held}",
            "Risk is the chance of ever being in the state. Number and length are of its episodes.",
        )


def _tests(tests: pd.DataFrame, names: dict[str, str]) -> Table:
    shown = {
        "Wald statistic": [_text.number(x, 1) for x in tests["statistic"]],
        "df": [_text.number(x, 0) for x in tests["df"]],
        "p": ["<0.001" if x < 0.001 else _text.number(x, 3) for x in tests["p_value"]],
    }
    index = pd.MultiIndex.from_frame(tests[["transition", "term"]].replace({"transition": names}))
    return captioned(pd.DataFrame(shown, index), "Tests of whole terms")
