"""Times that differ only by rounding error, such as 4/12 + 1/12 and 5/12, are one time."""

import numpy as np

from pymsmgam._types import Floats, Ints

# Of the largest time. A file keeps 15 digits, and converters part tied moves by a thousand times
# this.
_ROUNDING = 1e-12


def slack(*times: Floats | float) -> float:
    """The difference within which some times are the same."""
    sizes = np.abs(np.concatenate([np.ravel(x) for x in times]))
    return _ROUNDING * float(sizes[np.isfinite(sizes)].max(initial=0))


def snapped(times: Floats, marks: Floats) -> Floats:
    """With each time that is within rounding of a mark moved onto it."""
    if not len(marks := np.unique(marks[np.isfinite(marks)])):
        return times
    allowed = slack(times, marks)
    nearest = marks[np.minimum(np.searchsorted(marks, times - allowed), len(marks) - 1)]
    return np.where(np.abs(nearest - times) <= allowed, nearest, times)


def tied(times: Floats) -> Floats:
    """With those that are within rounding of each other given the least of their values."""
    distinct, place = np.unique(times, return_inverse=True)
    apart = ~(np.diff(distinct, prepend=-np.inf) <= slack(distinct))
    return distinct[apart][np.cumsum(apart) - 1][place]


def tied_within_subjects(subject: Ints, time: Floats) -> Floats:
    """`tied`, for each subject apart. The rows may be in any order, and may lack a time."""
    allowed, step = slack(time), np.diff(subject)
    if ((step > 0) | ((step == 0) & (np.diff(time) > allowed))).all():
        return time
    order = np.lexsort((time, subject))
    same = (np.diff(subject[order]) == 0) & (np.diff(time[order]) <= allowed)
    head = np.maximum.accumulate(np.where(np.r_[False, same], 0, np.arange(len(time))))
    result = np.empty_like(time)
    result[order] = time[order][head]
    return result
