"""The package's shape: its layers, its docstrings, and its behaviour in a terminal."""

import ast
import inspect
import io
import re
import signal
import sys
import tomllib
from graphlib import TopologicalSorter

import pandas as pd
import pytest
from support import ILLNESS_DEATH, ROOT, SPLINE, code_blocks, model, panel
from threadpoolctl import threadpool_info

import pymsmgam as pm
from pymsmgam import _runtime
from pymsmgam.likelihood.markov import MarkovLikelihood

LAYERS = [
    "rbridge", "numerics", "data", "design", "inference", "likelihood", "simulation", "record",
    "prediction", "diagnostics", "components", "io", "shards", "results", "model", "datasets",
    "plot", "tables", "report", "r", "cli",
]  # fmt: skip


def imports(path):
    """Those under TYPE_CHECKING count too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from (".".join([*start, name.name]).split(".") for name in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_downwards(layer):
    paths = [*ROOT.glob(f"pymsmgam/{layer}/**/*.py"), *ROOT.glob(f"pymsmgam/{layer}.py")]
    used = {
        name[1] if name[0] == "pymsmgam" else name[0] for path in paths for name in imports(path)
    }
    banned = set(LAYERS[LAYERS.index(layer) + 1 :]) | ({"rpy2"} if layer != "rbridge" else set())
    if layer in ("numerics", "inference"):
        banned |= {"pandas", "rbridge", "data", "design"}
    assert paths
    assert not used & banned


def test_no_module_imports_itself_by_any_route():
    paths = {
        path.relative_to(ROOT).with_suffix("").as_posix().removesuffix("/__init__"): path
        for path in ROOT.glob("pymsmgam/**/*.py")
    }

    def module_of(name):
        return next(x for x in ("/".join(name), "/".join(name[:-1]), "") if x in paths or not x)

    needs = {module: set(map(module_of, imports(path))) for module, path in paths.items()}
    order = list(TopologicalSorter(needs).static_order())  # it raises an error at a cycle
    assert order.index("pymsmgam/numerics/mesh") < order.index("pymsmgam/model")


def test_the_search_knows_a_likelihood_only_by_its_protocol():
    paths = list(ROOT.glob("pymsmgam/inference/*.py"))
    assert paths
    for path in paths:
        assert not any({"likelihood", "numerics"} & set(name) for name in imports(path)), path


def public():
    for module in (pm, pm.datasets, pm.plot, pm.tables, pm.r):
        for name in set(module.__all__) - {"__version__"}:
            yield name, (item := getattr(module, name))
            if inspect.isclass(item) and not issubclass(item, str | Exception):
                members = inspect.getmembers(
                    item, lambda m: inspect.isfunction(m) or isinstance(m, property)
                )
                inherited = set(dir(pd.DataFrame)) - set(vars(item)) if name == "Table" else ()
                yield from (
                    (f"{name}.{own}", member)
                    for own, member in members
                    if not own.startswith("_") and own not in inherited
                )


def test_every_public_name_documents_its_parameters():
    for name, item in public():
        doc = inspect.getdoc(item)
        assert doc, name
        if inspect.isfunction(item) or item in (pm.Model, pm.PanelData, pm.Shared, pm.Population):
            parameters = set(inspect.signature(item).parameters) - {"self", "options"}
            assert all(own in doc.partition("Parameters\n----------")[2] for own in parameters), (
                name
            )


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "wanted", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_progress_shows_only_in_a_terminal_and_if_wanted(cav, monkeypatch, stream, wanted, shown):
    monkeypatch.setattr(_runtime, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", screen := stream())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    model(ILLNESS_DEATH).fit(panel(cav), progress=wanted).bootstrap(2, rng=0, progress=wanted)
    assert ("Fitting" in screen.getvalue()) == ("Bootstrap" in screen.getvalue()) == shown


def test_ctrl_c_stops_a_fit_and_leaves_all_as_it_was(cav, fit, monkeypatch):
    own, before = model(ILLNESS_DEATH, SPLINE, shared="dage + ihd"), threadpool_info()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            MarkovLikelihood, "at", lambda *_: signal.default_int_handler(signal.SIGINT, None)
        )
        own.fit(panel(cav))
    assert threadpool_info() == before
    assert own.fit(panel(cav)).params.equals(fit.params)


def test_the_route_for_conda_lists_every_requirement():
    command = next(x for x in code_blocks("docs/troubleshooting.md", "sh") if "--no-deps" in x)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    needed = {re.split("[<>=]", x)[0] for x in project["dependencies"]} - {"rpy2-rinterface"}
    assert needed <= set(re.findall(r"[\w-]+", command))
