"""Tables for a paper in each format, their plots, and the report."""

import re
from functools import cache
from html.parser import HTMLParser

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ILLNESS_DEATH, ROOT, model, panel

import pymsmgam as pm
from pymsmgam.cli import main

WELL, ILL, LEVEL = "<script>x</script>", r"$\nope$ & 5%_", r"[\input{x}] <b>"
AT = {"cause": ["[-]", LEVEL], "dage": 30}


@cache
def awkward():
    frame = pm.datasets.cav_illness_death().assign(
        cause=lambda d: d["ihd"].map({0: "[-]", 1: LEVEL})
    )
    data = panel(frame, state_names={1: WELL, 2: ILL, 3: "dead"})
    shared = pm.Shared("dage", {(1, 2): 1, (2, 3): -1})
    return frame, model(ILLNESS_DEATH, "cause", shared=shared).fit(data)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [x for name, x in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def test_hazard_ratios_have_a_column_for_each_transition():
    fit = awkward()[1]
    table, effects = pm.tables.hazard_ratios(fit, digits=3), fit.coefficients().set_index("term")
    assert list(table.index) == [f"cause: {LEVEL} vs [-]", "dage"]
    assert list(table) == [f"{WELL} → {ILL}", f"{WELL} → dead", f"{ILL} → dead"]
    ratio, lower, upper = effects.loc["dage"].filter(like="hazard_ratio")
    assert table.loc["dage"].tolist() == [
        f"{ratio:.3f} ({lower:.3f}, {upper:.3f})", "",
        f"{1 / ratio:.3f} ({1 / upper:.3f}, {1 / lower:.3f})",
    ]  # fmt: skip


def test_the_cohort_and_the_moves_count_the_data(cav):
    frame = cav[cav["years"] > 0].assign(dage=lambda d: d["dage"].mask(d["PTNUM"] % 9 == 0))
    frame = frame[frame.groupby("PTNUM")["state"].transform("first") < 3]
    table, first = pm.tables.cohort(panel(frame), ["dage", "ihd"]), frame.groupby("PTNUM").first()
    ill = first[first["state"] == 2]
    assert list(table) == ["1", "2", "all"]
    assert table["2"]["people", "n"] == str(len(ill))
    assert table["2"]["dage", "mean (SD)"] == f"{ill['dage'].mean():.1f} ({ill['dage'].std():.1f})"
    assert table["all"]["dage", "missing, n"] == str(first["dage"].isna().sum())
    assert table["all"]["ihd", "1, n (%)"] == f"{first['ihd'].sum()} ({first['ihd'].mean():.1%})"
    assert table["all"]["deaths", "n (%)"].startswith(f"{(frame['state'] == 3).sum()} (")
    assert pm.tables.moves(panel(cav)).loc["1"].tolist() == [
        "1,314 (78.5%)",
        "223 (13.3%)",
        "136 (8.1%)",
        "1,673",
    ]


@pytest.mark.parametrize("initial", [None, {1: 4, 2: 1}])
def test_the_table_of_expectancies_holds_the_predictions(initial):
    fit, options = awkward()[1], {"initial": initial, "draws": 30, "rng": 4}
    table = pm.tables.expectancies(fit, [0, 5], 15, AT, **options)
    whole = fit.life_expectancy([0, 5], 15, AT, **options)
    assert table["in all"].tolist() == [
        f"{x.estimate:.1f} ({x.lower:.1f}, {x.upper:.1f})" for x in whole.itertuples()
    ]
    assert list(table) == [WELL, ILL, "in all", f"% {WELL}"]
    assert "up to years 15. For dage = 30" in table.note


def test_users_text_stays_text_in_each_format(tmp_path):
    table = pm.tables.hazard_ratios(awkward()[1])
    table.caption = "A <i> & 100% $"
    for suffix in ("html", "tex", "docx"):
        table.save(tmp_path / f"table.{suffix}")
    page = Page(tmp_path / "table.html")
    assert not page.tags & {"script", "b", "i"}
    assert all(text in page.text for text in (WELL, ILL, LEVEL, table.caption))
    (grid,) = docx.Document(tmp_path / "table.docx").tables
    assert [cell.text for cell in grid.rows[0].cells] == ["term", *table]
    assert [cell.text for cell in grid.rows[1].cells] == [table.index[0], *table.iloc[0]]
    latex = (tmp_path / "table.tex").read_text()
    assert latex == table.to_latex()
    assert r"\$\textbackslash{}nope\$ \& 5\%\_" in latex
    assert not re.search(r"\\input|\\nope|(?<!\\)%|<", latex)
    with pytest.raises(pm.DataError, match=".html, .tex or .docx"):
        table.save(tmp_path / "table.pdf")


def test_the_plots_draw_the_predictions():
    fit, options = awkward()[1], {"initial": 1, "draws": 10}
    axes = pm.plot.expectancies(fit, [0, 5], 15, AT, **options)
    time = fit.time_in_states([0, 5], 15, AT, **options).query("to_state < 3")
    heights = [[bar.get_height() for bar in ax.patches] for ax in axes]
    assert_allclose(np.reshape(heights, (2, 2, 2)).swapaxes(1, 2).ravel(), time["estimate"])
    one, other = ({"cause": x, "dage": 30} for x in AT["cause"])
    axes = pm.plot.decomposition(fit, 0, 15, one, versus=other, **options)
    parts = fit.decompose(0, 15, one, versus=other, **options)
    assert_allclose([bar.get_width() for ax in axes for bar in ax.patches], parts["estimate"])


def test_the_report_is_whole_needs_no_network_and_keeps_text_as_text(tmp_path):
    frame, _ = awkward()
    data = panel(
        frame.assign(dage=frame["dage"].mask(frame.index == 9)), state_names={1: WELL, 2: ILL}
    )
    with pytest.warns(pm.DataWarning):
        fit = model(ILLNESS_DEATH, "cause + dage").fit(data)
    fit.report(tmp_path / "report.html", by="cause", title="<b>Mine</b>", draws=20, seed=77)
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "b", "link", "iframe"}
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert sum(link.startswith("data:") for link in page.links) == 7
    wanted = [
        WELL, ILL, LEVEL, "<b>Mine</b>", "rows left out: with 'dage' missing", "Dropped 1 row",
        "Where the difference comes from", "(Kalbfleisch and Lawless, 1985)", "seed 77",
        "Kalbfleisch and Lawless, 1985. The analysis", f"mgcv {fit.versions['mgcv']}",
    ]  # fmt: skip
    assert [text for text in wanted if text not in page.text] == []
    assert "not shown" not in page.text
    assert not plt.get_fignums()


def test_a_saved_fit_reports_what_it_can_and_a_mistake_leaves_no_file(tmp_path):
    awkward()[1].save(tmp_path / "fit.json")
    fit = pm.load(tmp_path / "fit.json")
    with pytest.raises(pm.ModelError, match="by= has 'couse'"):
        fit.report(tmp_path / "report.html", by="couse")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]
    fit.report(tmp_path / "report.html", draws=0)
    text = Page(tmp_path / "report.html").text
    assert "The checks need the data" in text
    assert "Expected time in each state" in text


@pytest.mark.filterwarnings("default::pymsmgam.DataWarning")
def test_the_command_line_goes_from_a_wide_file_to_the_report(tmp_path):
    (tmp_path / "model.toml").write_text(
        """
        [convert]
        layout = "waves"
        subject = "id"
        states = "adl{wave}"
        times = "date{wave}"
        birth = "born"
        death = "died"
        last_contact = "traced"
        [data]
        weights = "weight"
        [transitions]
        "1 -> 2" = "sex"
        "1 -> 3" = "sex"
        "2 -> 1" = "1"
        "2 -> 3" = "1"
        [fit]
        replicates = { columns = "rep{}", kind = "fay", rho = 0.3 }
        [predict]
        at = { sex = "men" }
        draws = 10
        [report]
        start = [70, 80]
        """
    )
    paths = [ROOT / "vignettes/survey.csv", tmp_path / "model.toml", "--out", tmp_path]
    assert main(["fit", *map(str, paths)]) == 0
    text = Page(tmp_path / "report.html").text
    assert f"people in the file {len(pd.read_csv(paths[0])):,}" in " ".join(text.split())
    assert "Left out 1 of 1,500 people" in text
    assert "32 replicate weights, by Fay's method" in text
