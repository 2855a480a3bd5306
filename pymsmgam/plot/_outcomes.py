"""Measured outcomes: their residuals, and one subject's history."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pymsmgam._types import Label, Seed
from pymsmgam.components.outcomes.component import measures_of
from pymsmgam.components.outcomes.distributions import Parametric
from pymsmgam.data.columns import plain_label
from pymsmgam.data.panel import PanelData
from pymsmgam.errors import DataError, listing
from pymsmgam.plot import _style
from pymsmgam.plot._style import Panels
from pymsmgam.prediction.batch import at_estimate
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.notes import Notes
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 5000
_BINS = 12


def pseudo_residuals(
    fit: Fit,
    *,
    rng: Seed = None,
    data: PanelData | None = None,
    axes: "Panels | Sequence[Axes] | None" = None,
) -> Panels:
    """Plot each outcome's pseudo-residuals against normal quantiles, and against time.

    Parameters
    ----------
    fit : Fit
    rng, data
        As in `Fit.pseudo_residuals`.
    axes : array of Axes, optional
        Two for each outcome.

    Returns
    -------
    array of Axes
    """
    groups = fit.pseudo_residuals(rng=rng, data=data).groupby("outcome", sort=False)
    axes = _style.panels(2 * len(groups), axes, (3.8, 3.2), columns=2)
    dots = {"color": _style.colour(0), "marker": ".", "ms": 3, "linestyle": ""}
    for (name, own), left, right in zip(groups, axes[::2], axes[1::2], strict=False):
        shown = np.unique(np.linspace(0, len(own) - 1, _MOST_POINTS).astype(int))
        left.plot(special.ndtri((shown + 0.5) / len(own)), np.sort(own["residual"])[shown], **dots)
        left.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
        _style.label(left, "normal quantile", "pseudo-residual", _style.literal(name))

        right.plot(own["time"].iloc[shown], own["residual"].iloc[shown], alpha=0.3, **dots)
        bins = np.ceil(own["time"].rank() * _BINS / len(own))
        means = own.groupby(bins)[["time", "residual"]].mean()
        right.axhline(0, color="0.4", linewidth=0.8)
        right.plot(means["time"], means["residual"], color=_style.colour(1), label="local mean")
        _style.label(right, _style.time_name(fit), "pseudo-residual", _style.literal(name))
    axes[1].legend(frameon=False, fontsize="small")
    return axes


def subject(
    fit: Fit,
    subject: Label,
    *,
    data: PanelData | None = None,
    axes: "Panels | Sequence[Axes] | None" = None,
) -> Panels:
    """Plot one subject's measurements by decoded state, above the probability of each state.

    Dashed lines are the fitted means of the states, at the subject's covariates and own level.

    Parameters
    ----------
    fit : Fit
    subject : label
        As in the data.
    data : PanelData, optional
        The fit's own by default.
    axes : array of Axes, optional
        One for each outcome, and one more.

    Returns
    -------
    array of Axes
    """
    table, sample, design = (
        fit.decode(data),
        Context.of(fit._record, fit._panel(data), True, everyone=True).sample,
        fit._record.design,
    )
    own = (table["subject"] == plain_label(subject)).to_numpy()
    if not own.any():
        raise DataError(
            f"There is no subject {subject!r}. There are "
            f"{listing(table['subject'].unique().tolist(), 5)}."
        )
    table, specification = table[own], design.specification
    time, columns = table["time"].to_numpy(), {n: x[own] for n, x in sample.columns.items()}
    measures = measures_of(specification)
    levels = fit.subject_effects(data) if any(m.outcome.level for m in measures) else table
    levels = levels[levels["subject"] == plain_label(subject)]
    axes = _style.panels(len(measures) + 1, axes, (6.6, 2.3), columns=1)
    for number, (name, outcome, model, which) in enumerate(measures):
        ax, (values, trials) = axes[number], sample.rows.measured[own, number :: len(measures)].T
        for place, state in enumerate(model.states):
            here, colour = (table["decoded"] == fit.states[state]).to_numpy(), _style.colour(state)
            ax.plot(time[here], values[here], "os^Dv"[state % 5], color=colour, ms=4)
            if isinstance(model, Parametric):
                level = levels[f"level({name})"].item() if outcome.level else 0
                shift = level * (model.free[0] == 0)[:, None]
                means = model.means(
                    at_estimate(fit._record, which, columns, Notes()) + shift, trials
                )[place]
                ax.plot(
                    time[~np.isnan(values)], means[~np.isnan(values)], "--", color=colour, lw=0.9
                )
        if outcome.categories:
            ax.set_yticks(range(len(outcome.categories)), map(_style.literal, outcome.categories))
        _style.label(ax, "", name)
        ax.sharex(axes[len(measures)])
    last = axes[len(measures)]
    for place, label in enumerate(fit.states):
        style = {"marker": "os^Dv"[place % 5], "ms": 3, "color": _style.colour(place)}
        last.plot(
            time, table[f"p_{label}"], label=_style.literal(_style.state_name(fit, label)), **style
        )
    last.set_ylim(-0.05, 1.05)
    _style.label(last, _style.time_name(fit), "probability")
    last.legend(title="state", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    axes[0].set_title(_style.literal(f"Subject {subject}"), fontsize="medium")
    return axes
