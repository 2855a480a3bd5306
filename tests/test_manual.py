"""The code, links and figures of the README, the manual and the vignettes."""

import re
import runpy
import shutil

import pytest
from support import ROOT, code_blocks, in_r

rendered = runpy.run_path(ROOT / "vignettes/render.py")["rendered"]
DOCS, VIGNETTES = (sorted(ROOT.glob(f"{folder}/*.md")) for folder in ("docs", "vignettes"))


def outline(page):
    """The page without its printed numbers, whose last digits depend on the machine."""
    return re.sub(r"```text\n.*?```", "output", page, flags=re.DOTALL)


@pytest.mark.parametrize("page", VIGNETTES, ids=lambda page: page.stem)
@pytest.mark.monte_carlo
def test_vignettes_run_and_draw_their_figures(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table in ROOT.glob("vignettes/*.csv"):
        shutil.copy(table, tmp_path)
    (tmp_path / "figures").mkdir()
    text = page.read_text("utf-8")
    fresh = rendered(text)
    assert outline(fresh) == outline(text)
    for word in ("True", "False", "Warning", "NOT CONVERGED"):
        assert fresh.count(word) == text.count(word), word


@pytest.mark.monte_carlo
def test_the_readme_and_the_manual_run(capsys):
    names = {}
    for page in ("README.md", *DOCS):
        for code in code_blocks(page, "python"):
            exec(code, names)
    assert "preset 'accurate'" in capsys.readouterr().out


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *DOCS, *VIGNETTES):
        links = re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
        for path, anchor in links:
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in slugs, (page.name, anchor)


def test_the_manual_lists_every_allowed_function():
    allowed = in_r(f"source('{ROOT}/r_helpers/allowed.R', TRUE); c(unlist(ALLOWED), BASES)")
    text = (ROOT / "docs/formulas.md").read_text("utf-8").replace("\\|", "|")
    assert [name for name in allowed if f"`{name}`" not in text] == ["("]
