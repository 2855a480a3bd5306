"""The state diagram."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pymsmgam._types import Floats, Ints, Label, Pair
from pymsmgam.numerics.graph import Graph
from pymsmgam.plot import _style
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEND = 0.22


def state_diagram(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the states and transitions, with the number of times each pair was seen in succession.

    A box also counts the intervals that began and ended in its state. Pairs that need more than
    one jump, or that involve a censored code, are in `Fit.state_table` only.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    graph, states = fit._record.design.specification.graph, fit.states
    counts = {(start, end): count for start, end, count in fit._record.totals.moves}
    where = _positions(graph, _order(graph, states, counts))
    ax = _style.panel(
        ax,
        (max(4.2, 1.5 * float(np.ptp(where[:, 0])) + 1.8), 1.7 + 1.5 * float(np.ptp(where[:, 1]))),
    )
    boxes = []
    for place, state in enumerate(states):
        text = textwrap.fill(_style.state_name(fit, state), 14)
        if not graph.absorbing[place]:
            text += f"\n{counts.get((state, state), 0):,} stayed"
        look = {
            "boxstyle": "round,pad=0.6",
            "facecolor": "0.92" if graph.absorbing[place] else "white",
        }
        look |= {"edgecolor": _style.colour(place)}
        boxes.append(
            ax.text(
                where[place, 0],
                where[place, 1],
                _style.literal(text),
                ha="center",
                va="center",
                bbox=look | {"linewidth": 1.6},
                zorder=2,
            )
        )
    for i in graph.source[graph.loops]:
        ax.text(where[i, 0], where[i, 1] + 0.16, "↻", ha="center", va="bottom", fontsize="xx-large")
    for i, j in graph.changing.edges:
        along = where[j] - where[i]
        skips = along[1] == 0 and abs(along[0]) > 1.5
        bend = -_BEND * graph.adjacent[j, i]
        bend = -0.45 * np.sign(along[0]) * (1 if along[0] > 0 else 1.4) if skips else bend
        style = {"arrowstyle": "-|>", "color": "0.2", "connectionstyle": f"arc3,rad={bend}"}
        ends = {
            "patchA": boxes[i].get_bbox_patch(),
            "patchB": boxes[j].get_bbox_patch(),
            "shrinkA": 3,
            "shrinkB": 3,
        }
        ax.annotate("", tuple(where[j]), tuple(where[i]), arrowprops=style | ends, zorder=3)
        # A point on the arrow's curve: off its middle where straight arrows might cross there.
        share = 0.5 if bend or along[1] == 0 else 0.45
        spot = (
            where[i]
            + share * along
            + 2 * share * (1 - share) * bend * np.array([along[1], -along[0]])
        )
        patch = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        count = f"{counts.get((states[i], states[j]), 0):,}"
        ax.text(
            spot[0],
            spot[1],
            count,
            ha="center",
            va="center",
            fontsize="small",
            bbox=patch,
            zorder=4,
        )
        ax.update_datalim([spot])
    ax.update_datalim(np.vstack([where - 0.35, where + 0.35]))
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _order(graph: Graph, states: tuple[Label, ...], counts: dict[Pair, int]) -> Ints:
    """States by their distance from the one that most subjects start in."""
    # More intervals open in a state than close there only through first rows.
    opened = [
        sum(n * ((a == state) - (b == state)) for (a, b), n in counts.items()) for state in states
    ]
    first = max(np.flatnonzero(~graph.absorbing), key=lambda i: (graph.reach[i].sum(), opened[i]))
    steps = shortest_path(graph.adjacent, unweighted=True, indices=first)
    return np.lexsort((steps, -graph.reach.sum(axis=1)))


def _positions(graph: Graph, order: Ints) -> Floats:
    """Living states in a row above the absorbing ones; on a circle if a row would be crowded."""
    living, count = int((~graph.absorbing).sum()), graph.n_states
    if living > 4 or living == count > 2:
        angle = np.pi / 2 - 2 * np.pi * np.argsort(order) / count
        return np.column_stack([np.cos(angle), np.sin(angle)]) * max(0.9, count / 4.5)
    where = np.zeros((count, 2))
    for row, height in ((~graph.absorbing, 0.0), (graph.absorbing, -1.1)):
        own = order[row[order]]
        where[own, 0], where[own, 1] = 1.4 * (np.arange(len(own)) - (len(own) - 1) / 2), height
    return where
