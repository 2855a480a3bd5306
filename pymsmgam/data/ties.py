"""Parting rows that share a time."""

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.data.columns import changes


def parted(subject: Ints, time: Floats, state: Ints, gap: float) -> Floats:
    """Sorted times, with ``gap`` between different states at one time.

    The last of them keeps its time, as a death should. At a subject's entry, the first does.
    """
    opens = changes(subject, time)
    moment, count = np.cumsum(opens) - 1, np.cumsum(changes(subject, time, state))
    first, last = count[opens][moment], count[np.roll(opens, -1)][moment]
    return time + gap * (count - np.where(changes(subject)[opens][moment], first, last))
