"""The chances of the states at times when nothing was seen, from the likelihood itself."""

from dataclasses import replace

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.checks.context import Context
from pymsmgam.data.columns import changes
from pymsmgam.data.rows import UNKNOWN


def chances_at(context: Context, subject: Ints, time: Floats, blind: bool) -> Floats:
    """(states, times), for subjects by number, each at a time after their first row.

    ``blind`` forgets all that the later rows show, and keeps only their covariates.
    """
    sample, rows = context.sample, context.sample.rows
    specification, number = context.record.design.specification, np.cumsum(rows.first) - 1
    kept = np.arange(len(rows))
    if blind:
        names = set(context.record.design.covariates(context.record.design.rates)) - {
            specification.duration
        }
        differs = changes(number, *(sample.columns[name] for name in names))
        kept = np.flatnonzero(rows.first | (differs & ~rows.last))
    # Complex numbers sort by their real part first.
    wanted, own = subject + 1j * time, (number + 1j * rows.time)[kept]
    added = np.setdiff1d(wanted, own)
    keys = np.r_[own, added]
    order = np.argsort(keys, kind="stable")
    source = np.r_[kept, kept[np.searchsorted(own, added) - 1]][order]
    keys, copy = keys[order], rows.take(source)
    blank = order >= len(kept)
    blank |= blind & (~copy.first | (specification.initial_distribution is not None))
    labels = (*rows.labels, UNKNOWN) if UNKNOWN not in rows.labels else rows.labels
    state = np.where(blank, labels.index(UNKNOWN), copy.state)
    copy = replace(copy, time=keys.imag, state=state, exact=copy.exact & ~blank, labels=labels)
    if copy.measured is not None:
        copy = replace(copy, measured=np.where(blank[:, None], np.nan, copy.measured))

    lone = copy.first & copy.last & (specification.initial_distribution is None)
    extended = replace(
        sample,
        rows=copy.take(~lone),
        columns=sample.at(source[~lone], keys.imag[~lone]),
        censored=sample.censored | {UNKNOWN: specification.states},
    )
    chances = Context(context.record, extended).decoded()[0]
    return chances[:, np.searchsorted(keys[~lone], wanted, side="right") - 1]
