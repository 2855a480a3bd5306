"""Build the manual as a site, with Sphinx. A broken link or a missing name fails the build.

python docs/build.py [FOLDER]    # by default, build/site
"""

import inspect
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

import pymsmgam as pm

ROOT = Path(__file__).resolve().parent.parent
LINKED = (
    "msmgam/vignettes",
    "LICENSE",
    "CITATION.cff",
    "pymsmgam/cli/example.toml",
    "tests/fixtures",
)

CONTENTS = {
    "Learn": "docs/concepts docs/guide docs/planning docs/glossary",
    "Prepare data": "docs/data docs/observation-schemes docs/imputation-and-surveys",
    "State a model": "docs/formulas docs/duration docs/outcomes docs/subjects "
    "docs/visits docs/life-tables docs/small-studies",
    "Get results": "docs/interface docs/predictions docs/expectancies docs/tables docs/forecasts "
    "docs/checks docs/saved-models",
    "Worked examples": " ".join(
        f"vignettes/{page.stem}" for page in sorted(ROOT.glob("vignettes/*.md"))
    ),
    "Work another way": "docs/r docs/command-line docs/registries docs/phrasebook "
    "docs/troubleshooting",
    "Trust it": "docs/likelihood docs/method docs/validation docs/performance docs/bibliography",
    "Contribute": "docs/architecture",
}

TASKS = {
    "Prepare data": "PanelData read_table from_illness_death from_start_stop from_msdata "
    "from_event_times from_waves datasets.load datasets.cav_illness_death simulate",
    "State and fit a model": "Model Shared Outcome Initial Frailty Stayers Entry Visits Background "
    "LifeTable Prior Replicates pool",
    "Plan a study": "Design TimeIn power Fit.with_values",
    "Read a fit": "Fit Fit.summary Fit.coefficients Fit.smooths Fit.smooth_curve "
    "Fit.random_effects Fit.state_table Fit.dropped_rows Fit.bootstrap "
    "Fit.draws Fit.confint Fit.test Fit.test_terms Summary",
    "Predict": "Fit.intensities Fit.hazard_ratios Fit.transition_probabilities "
    "Fit.transition_matrix Fit.occupancy Fit.survival Fit.time_in_states Fit.life_expectancy "
    "Fit.rewards Fit.passage_probabilities Fit.expected_entries Fit.expected_visits"
    " Fit.sojourn_times "
    "Fit.next_state_probabilities Fit.first_passage_times Fit.simulate Population Rising Steps "
    "Fit.visit_rates Fit.excess_mortality Fit.net_survival Fit.episodes Fit.decompose",
    "Find hidden states": "Fit.decode Fit.forecast Fit.misclassification Fit.fitted_outcomes "
    "Fit.initial_distribution Fit.subject_effects Fit.stayers",
    "Check a model": "Fit.prevalence Fit.check_counts CountCheck Fit.kaplan_meier "
    "Fit.aalen_johansen Fit.check_markov Fit.pseudo_residuals Fit.check_k Fit.influence "
    "Fit.check_incidence Fit.check_visits VisitCheck compare_fits",
    "Score forecasts": "Fit.score cross_validate",
    "Plot": " ".join(f"plot.{name}" for name in pm.plot.__all__),
    "Write it up": "Fit.report " + " ".join(f"tables.{name}" for name in pm.tables.__all__),
    "Save and work with R": "Fit.save load Fit.design DesignMatrices "
    + " ".join(f"r.{name}" for name in pm.r.__all__),
    "Errors and warnings": " ".join(n for n in pm.__all__ if n.endswith(("Error", "Warning"))),
}


def entry(name):
    item = pm
    for part in name.split("."):
        item = getattr(item, part)
    if not inspect.isclass(item):
        kind = "method" if name.startswith("Fit.") else "function"
        return f".. auto{kind}:: pymsmgam.{name}\n"
    if issubclass(item, Exception | str):
        return f".. autoclass:: pymsmgam.{name}()\n"
    members = [n for n, own in vars(item).items() if isinstance(own, property) and n[0] != "_"]
    listed = ", ".join(members) if item is pm.Fit else ""
    return f".. autoclass:: pymsmgam.{name}{'()' * (item is pm.Fit)}\n   :members: {listed}\n"


def write_reference(source):
    public = {name for name in pm.__all__ if callable(getattr(pm, name))}
    public |= {f"Fit.{n}" for n, _ in inspect.getmembers(pm.Fit, inspect.isfunction) if n[0] != "_"}
    if missing := public - set(" ".join(TASKS.values()).split()):
        sys.exit(f"The reference has no task for {sorted(missing)}. Add them in {__file__}.")
    (source / "reference").mkdir()
    for task, names in TASKS.items():
        page = f"reference/{task.lower().replace(' ', '-')}"
        text = "\n".join([task, "=" * len(task), "", *map(entry, names.split())])
        (source / f"{page}.rst").write_text(text, "utf-8")
        yield page


def build(site):
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder)
        for name in ("docs", "vignettes", *LINKED):
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
        contents = CONTENTS | {"Reference": " ".join(write_reference(source))}
        trees = "".join(
            f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{chr(10).join(pages.split())}\n```\n"
            for caption, pages in contents.items()
        )
        (source / "index.md").write_text((ROOT / "README.md").read_text("utf-8") + trees, "utf-8")
        options = ["-q", "-W", "--keep-going", "-E", "-c", ROOT / "docs", "-d", source / ".cache"]
        return build_main([*map(str, options), str(source), str(site)])


if __name__ == "__main__":
    site = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "build/site"
    if status := build(site):
        sys.exit(status)
    print(f"The manual is at {site / 'index.html'}")
