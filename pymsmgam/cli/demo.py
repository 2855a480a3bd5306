"""``pymsmgam demo``: the paper's analysis, beside its published figures."""

import time
from pathlib import Path

from pymsmgam import datasets, plot
from pymsmgam.cli.outputs import save_figure
from pymsmgam.data.panel import PanelData
from pymsmgam.model import Model

_PROFILE = {"dage": 26, "ihd": 1}
# Machado, van den Hout and Marra, arXiv 1801.06375: estimates with their 95% limits.
_PUBLISHED = {
    (1, 1): (0.475, 0.412, 0.529),
    (1, 2): (0.291, 0.250, 0.335),
    (1, 3): (0.234, 0.197, 0.286),
    (2, 2): (0.579, 0.428, 0.675),
    (2, 3): (0.421, 0.325, 0.572),
}


def run(picture: Path) -> None:
    frame = datasets.cav_illness_death()
    data = PanelData(frame, subject="PTNUM", time="years", state="state", exact_death=3)
    print(f"Heart transplants: 1 healthy, 2 vasculopathy (CAV), 3 dead\n\n{data.state_table()}\n")

    spline, started = "s(years, bs='cr', k=10)", time.perf_counter()
    model = Model({(1, 2): spline, (1, 3): spline, (2, 3): spline}, shared="dage + ihd")
    fit = model.fit(data, preset="paper")
    print(fit.summary())
    print(f"\nFitted in {time.perf_counter() - started:.1f} s.")
    print("Published: lambda 47.145, 41.668, 10.716; dage 0.018; ihd 0.274")

    accurate = model.fit(data, preset="accurate")
    tables = [
        own.transition_probabilities(0, 5, _PROFILE, step, rng=0).set_index(
            ["from_state", "to_state"]
        )
        for own, step in ((fit, 0.1), (accurate, None))
    ]
    print("\nP(0, 5) for donor age 26 and IHD, with 95% intervals")
    print("The paper's method takes steps of 0.1 years, and freezes rates between visits.\n")
    print(f"{'':8}{'pymsmgam':26}{'published':26}preset='accurate'")
    for (start, end), published in _PUBLISHED.items():
        ours, exact = (table[["estimate", "lower", "upper"]].T[start, end] for table in tables)
        cells = ("{:.3f} ({:.3f}, {:.3f})".format(*own) for own in (ours, published, exact))
        print(f"{start} to {end}  " + "      ".join(cells))

    save_figure(plot.intensities({"paper": fit, "accurate": accurate}, _PROFILE, rng=0), picture)
    print(f"\nThe hazards are plotted in {picture}")
