"""Writing tables and figures."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymsmgam._files import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymsmgam.plot._style import Panels


def save_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV file in which no text can be taken for a spreadsheet formula."""
    safe = table.rename(columns=_as_text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].astype(object).map(_as_text)
    with replacing(path) as temporary:
        safe.to_csv(temporary, index=False, encoding="utf-8")


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and (
        cell.startswith(_FORMULA_STARTS) or cell.lstrip().startswith(_FORMULA_STARTS)
    )
    return f"'{cell}" if risky else cell


def save_figure(axes: "Axes | Panels", path: Path) -> None:
    import matplotlib.pyplot as plt

    figure = np.asarray(axes).ravel()[0].figure
    try:
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=150)
    finally:
        plt.close(figure)
