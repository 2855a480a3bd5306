"""Messages name code through `say`, so that each reader gets their own language."""

import ast
import re

import pytest
from support import ROOT

from pymsmgam import say

PYTHON_ONLY = re.compile(
    r"\b(pm|pd|np)\.\w|\b(True|False|DataFrame|PanelData|dict)\b|[=\[]None|\{['0-9]|=\[|"
    r"\b(at|censored|exact_death|exact_times|known_state|misclassification|weights)="
)
# R has its own readers of files and converters, and builds these arguments itself.
NOT_FROM_R = re.compile(
    r"/(cli|io|rbridge)/|/(say|__init__|_types|datasets|docstrings|read_only|event_histories|"
    r"illness_death|_msm\w*)\.py"
)
CANNOT_ARISE = (
    "initial must be 'estimate'", "transitions must map", "Expected PanelData", "PanelData(",
    "A saved fit holds", "This fit holds no data", ", errors=True",
    "(?P<year>", "With state=None", "cross_validate needs",
    " must be a pandas", ". To read a file", "This fit was saved", ". Pass its term", ". Wrap the",
)  # fmt: skip


def texts(node):
    """Literal text, but for docstrings, annotations, and whatever is handed to `say`."""
    said = isinstance(node, ast.Call) and ast.unparse(node.func).startswith("say.")
    if said or (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    for name, child in ast.iter_fields(node):
        for item in child if isinstance(child, list) else [child]:
            if isinstance(item, ast.AST) and name not in ("annotation", "returns"):
                yield from texts(item)


def test_no_message_that_reaches_r_spells_out_python():
    paths = [x for x in ROOT.glob("pymsmgam/**/*.py") if not NOT_FROM_R.search(x.as_posix())]
    found = [
        (path.name, text)
        for path in [*paths, ROOT / "pymsmgam/model/__init__.py"]
        for text in texts(ast.parse(path.read_text("utf-8")))
        if " " in text and PYTHON_ONLY.search(text) and not text.startswith(CANNOT_ARISE)
    ]
    assert len(paths) > 200
    assert not found


@pytest.mark.parametrize(
    ("make", "python", "r"),
    [
        (lambda: say.argument("exact_death"), "exact_death=", "deathexact="),
        (lambda: say.option(exact_times=True), "exact_times=True", "exacttimes = TRUE"),
        (lambda: say.option(at={"x": [1, 2]}), "at={'x': [1, 2]}", 'newdata = list("x" = c(1, 2))'),
        (
            lambda: say.option(subjects=say.call("Frailty", on=[(1, 2)])),
            "subjects=pm.Frailty(on=[(1, 2)])",
            'subjects = pm_frailty(on = c("1-2"))',
        ),
        (
            lambda: say.censoring(99, [1, 2]),
            "censored={99: [1, 2]}",
            "censor = 99, censor.states = c(1, 2)",
        ),
    ],
)
def test_code_is_in_the_readers_language(make, python, r):
    with say.in_r():
        assert make() == r
    assert make() == python
