"""Data that can be fitted, but probably do not mean what their owner intended."""

import re
import unicodedata

import numpy as np

from pymsmgam import say
from pymsmgam._types import Floats, Label
from pymsmgam.data.columns import changes
from pymsmgam.data.rows import Rows, rising_pace
from pymsmgam.data.times import DAYS_IN
from pymsmgam.errors import DataError, DataWarning, listing, warn
from pymsmgam.numerics import across

_SERIALS = (21916, 29221, 55000)  # 1960, 1980 and 2050, in a spreadsheet's count of days
_ENOUGH_SUBJECTS, _ENOUGH_MOVES = 3, 10
_PADDING = re.compile(r"(?<![\d.,])0+(?=\d)")
_PACES = np.array([a / b for a in DAYS_IN.values() for b in DAYS_IN.values()] + [0.1, 0.2])


def check_order(rows: Rows, name: str) -> None:
    """Of rows as they came. Gaps between visits look like times that were listed out of order."""
    if not len(rows) or rows.first.sum() > len(np.unique(rows.subject)):
        return
    step, heads = np.diff(rows.time, prepend=0) * ~rows.first, np.flatnonzero(rows.first)
    rises, falls = (np.logical_or.reduceat(own, heads) for own in (step > 0, step < 0))
    judged = int((np.diff(heads, append=len(rows)) > 3).sum())
    # Three gaps, of which the first is zero, are in order half of the time.
    judged += int((np.diff(heads, append=len(rows)) == 3).sum()) // 2
    if (mixed := rises & falls).sum() >= max(judged / 2, _ENOUGH_SUBJECTS):
        warn(
            f"The rows come grouped by subject, but {name!r} is out of order for "
            f"{rows.named(heads[mixed])}. They were sorted. If the column holds the gaps between "
            "visits, take its cumulative sum within each subject; if not, sort the rows by time.",
            DataWarning,
        )


def check_serials(time: Floats, name: str) -> None:
    """Ages in days fall in the same range, so a column that says it is one is believed."""
    low, recent, high = _SERIALS
    if low <= time.min() and recent < time.max() <= high and "age" not in str(name).lower():
        warn(
            f"The time column {name!r} runs from {time.min():g} to {time.max():g}, like a "
            "spreadsheet's serial numbers for dates, so time would mean the calendar day. "
            f"Convert it with {say.from_serial_days()}, then pass origin= and unit=. If it is an "
            "age in days, divide it by 365.25.",
            DataWarning,
        )


def alike_spellings(labels: tuple[Label, ...], genotypes: bool = False) -> str:
    """A list of the labels that differ only in case, spacing, leading zeros or letters' width."""
    groups: dict[str, list[Label]] = {}
    if not any(isinstance(label, str) for label in labels):
        return ""
    for label in labels:
        plain = unicodedata.normalize("NFKC", str(label)).casefold().replace("\u200b", "")
        groups.setdefault(_PADDING.sub("", "".join(plain.split())), []).append(label)
    # Genotypes such as Aa and aa differ in case alone, but then every label has the same letters.
    if genotypes and len(groups) == 1 and len(labels) > 2:
        return ""
    alike = [listing(group).replace("', '", "' and '") for group in groups.values() if group[1:]]
    return "; ".join(alike[:4]) + " and more" * (len(alike) > 4)


def check_spellings(labels: tuple[Label, ...], name: str, what: str) -> None:
    if alike := alike_spellings(labels, genotypes=what == "levels"):
        warn(
            f"The column {name!r} has spellings that count as different {what}: {alike}. If they "
            "are the same, make them alike, with "
            "column.str.normalize('NFKC').str.strip().str.lower().str.lstrip('0').",
            DataWarning,
        )


def keeps_only_changes(rows: Rows) -> bool:
    """Whether rows were kept for what came next, so that their times are no schedule of visits."""
    stayed = ~rows.first & ~changes(rows.state) & ~rows.exact
    again = stayed & np.roll(stayed, 1)
    moved = np.roll(stayed & ~rows.last, 1) & changes(rows.state)
    thrice, moves = across.total((again.sum(), moved.sum()))
    return bool(not thrice and moves >= _ENOUGH_MOVES)


def require_every_visit(rows: Rows, consequence: str) -> None:
    if keeps_only_changes(rows):
        raise DataError(
            "No subject is seen three times running in one state, so these rows seem to keep only "
            "the visits around each change, as from_illness_death does. The time last seen well "
            f"then depends on the outcome, and {consequence}"
        )


def rises_with_time(values: Floats, rows: Rows) -> bool:
    """Whether a covariate is a clock, such as age, in any usual unit and perhaps rounded."""
    used = rows.take(~rows.last) if (~rows.last & ~rows.first).any() else rows
    values = values[~rows.last] if used is not rows else values
    pace = rising_pace(values, used)
    if not pace > 0 or np.abs(np.log(pace / _PACES)).min() > 0.1:
        return False
    head = np.flatnonzero(used.first)[np.cumsum(used.first) - 1]
    expected = pace * (used.time - used.time[head])
    return bool(np.abs(values - values[head] - expected).sum() < 0.25 * expected.sum())
