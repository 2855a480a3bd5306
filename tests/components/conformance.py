"""The entries of the conformance suite, and the tiny cohort that they are tried on.

A component joins by adding one `Entry`. It is then tried alone, and with each of the others. A
variant of a component, or of the model that holds it, joins `VARIANTS` in the same way.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pandas as pd

import pymsmgam as pm

VISITS = np.arange(6.0)
TABLE = pd.DataFrame({"age": [55, 60, 65, 70], "mx": [0.004, 0.008, 0.015, 0.03]})


@dataclass(frozen=True)
class Scale:
    """The labels of the three states, and the length of a year."""

    well: object = 1
    ill: object = 2
    dead: object = 3
    year: float = 1.0


@dataclass(frozen=True)
class Entry:
    model: Callable = lambda scale: {}  # arguments of `Model`
    terms: dict = field(default_factory=dict)  # added to formulas, by the transition's number
    observe: Callable = lambda frame, rng: frame  # changes the cohort's rows
    scheme: dict = field(default_factory=dict)  # arguments of `PanelData`
    needs: tuple = ()  # entries of which it needs one; alone, it takes the first
    argument: str = ""  # of `Model`, if it gives another value to that of some other entry
    at: dict = field(default_factory=dict)
    transitions: Callable = lambda scale: {}  # added to the model
    rates: dict = field(default_factory=dict)  # and to the cohort
    simulate: dict = field(default_factory=dict)  # arguments of `simulate`

    unused: Callable = lambda frame: frame  # blanks values that the model does not use


def misread(frame, rng):
    wrong = (frame["state"] < 3) & (rng.random(len(frame)) < 0.08)
    return frame.assign(state=frame["state"].mask(wrong, 3 - frame["state"]))


def measure(frame, rng):
    own = rng.normal(size=frame["subject"].max() + 1)[frame["subject"]]
    y = rng.normal(3 * frame["true"] + 0.5 * frame["z"] + 0.7 * own)
    return frame.assign(y=np.where(frame["true"] < 3, y, np.nan))


def measure_twice(frame, rng):
    return measure(frame, rng).assign(again=measure(frame, rng)["y"])


def readings_alike(scale):
    order = [scale.well, scale.ill]
    first = pm.Outcome("normal", shared="named('zz', 2 * z)", order=order)
    return {"outcomes": {"y": first, "again": replace(first, repeats="y")}}


def errors_alike(scale):
    errors = {(scale.well, scale.ill): "0", (scale.ill, scale.well): "0"}
    return {"misclassification": errors, "shared": pm.Shared("1", errors=True)}


def life_table(scale):
    return pm.LifeTable(TABLE, unit={1: "years", 12: "months"}[scale.year])


SOUGHT = {"scheme": {"initiated": "initiated"}, "simulate": {"visit_rates": {1: 0.15, 2: 0.6}}}
ENTRIES = {
    "duration": Entry(lambda s: {"duration": "stay"}, {2: "stay"}, scheme={"entered": "entry"}),
    "misclassification": Entry(
        lambda s: {"misclassification": [(s.well, s.ill), (s.ill, s.well)]}, observe=misread
    ),
    "outcomes": Entry(
        lambda s: {"outcomes": {"y": pm.Outcome("normal", shared="z")}}, observe=measure
    ),
    "initial": Entry(
        lambda s: {"initial": pm.Initial("x")}, needs=("misclassification", "outcomes")
    ),
    "subjects": Entry(
        lambda s: {
            "subjects": [
                pm.Frailty([(s.well, s.ill), (s.ill, s.dead)]),
                pm.Stayers(on=[(s.well, s.ill)], share=0.2),
            ]
        }
    ),
    "visits": Entry(lambda s: {"visits": "1"}, **SOUGHT),
    "background": Entry(lambda s: {"background": pm.Background(life_table(s))}, at={"age": 62.5}),
    "recurrence": Entry(transitions=lambda s: {(s.ill, s.ill): "1"}, rates={(2, 2): 0.4}),
    "levels": Entry(terms={0: "s(factor(subject), bs='re', sp=4)"}, at={"subject": 7}),
}
VARIANTS = {
    "recovery": Entry(transitions=lambda s: {(s.ill, s.well): "1"}, rates={(2, 1): 0.3}),
    "smooth": Entry(terms={2: "s(time, bs='cr', k=4)"}),
    "level": Entry(
        lambda s: {"outcomes": {"y": pm.Outcome("normal", shared="z", level=True)}},
        observe=measure,
        argument="outcomes",
    ),
    "repeats": Entry(readings_alike, observe=measure_twice, argument="outcomes"),
    "shared_errors": Entry(errors_alike, observe=misread, argument="misclassification"),
    "stayers": Entry(lambda s: {"subjects": pm.Stayers(on=[(s.well, s.ill)])}, argument="subjects"),
    "since_visit": Entry(
        lambda s: {"visits": pm.Visits(shared="since_visit")}, argument="visits", **SOUGHT
    ),
    "visit_ratio": Entry(
        lambda s: {"visits": pm.Visits(ratio={s.ill: 4})}, argument="visits", **SOUGHT
    ),
    "mortality_ratio": Entry(
        lambda s: {"background": pm.Background(life_table(s), kind="ratio")},
        argument="background",
        at={"age": 62.5},
    ),
}
EVERY = ENTRIES | VARIANTS


def argument_of(name):
    return EVERY[name].argument or name


PAIRS = [pair for pair in combinations(EVERY, 2) if len(set(map(argument_of, pair))) == 2]
# A frailty, a level and stayers together take a minute. test_subjects.py has the first two.
PAIRS.remove(("subjects", "level"))


class Case:
    """A model with some components, and data that it can be fitted to."""

    def __init__(self, names):
        # A frailty or a level takes each subject at many nodes, so its many pairs get fewer.
        self.size = 70 if len(names) > 1 and {"subjects", "level"} & set(names) else 130
        for name in names:
            if (needs := EVERY[name].needs) and not set(needs) & set(map(argument_of, names)):
                names = (*names, needs[0])
        self.entries = [entry for name, entry in EVERY.items() if name in names]
        self.scheme = {key: x for entry in self.entries for key, x in entry.scheme.items()}
        self.at = {"x": 1} | {key: x for entry in self.entries for key, x in entry.at.items()}
        self.mixed_start = "initial" in names

    def model(self, scale=Scale(), **options):
        pairs = [(scale.well, scale.ill), (scale.well, scale.dead), (scale.ill, scale.dead)]
        formulas = [
            " + ".join([first, *(entry.terms[k] for entry in self.entries if k in entry.terms)])
            for k, first in enumerate(["time + x", "1", "1"])
        ]
        transitions = dict(zip(pairs, formulas, strict=True))
        for entry in self.entries:
            transitions |= entry.transitions(scale)
            options |= entry.model(scale)
        return pm.Model(transitions, **options)

    def cohort(self, n=None):
        n, rng = n or self.size, np.random.default_rng(0)
        people = pd.DataFrame({"x": rng.integers(2, size=n), "z": rng.normal(size=n)})
        people["speed"] = np.exp(0.7 * rng.normal(size=n)) * (rng.random(n) < 0.75)
        rates = {
            (1, 2): lambda t, x: 0.4 * np.exp(0.5 * x["x"]) * x["speed"],
            (1, 3): 0.06,
            (2, 3): lambda t, x: 0.15 * x["speed"] + 0.1,
        }
        start = 1 + (rng.random(n) < 0.3) * self.mixed_start
        people["age"], options = 58.0 + people.index % 10, {}
        for entry in self.entries:
            rates, options = rates | entry.rates, options | entry.simulate
        frame = pm.simulate(
            rates,
            visits=VISITS,
            covariates=people,
            initial=start,
            exact_death=3,
            rng=rng,
            **options,
        )
        frame = frame.assign(true=frame["state"], entry=0.0)
        for entry in self.entries:
            frame = entry.observe(frame, rng)
        return frame

    def data(self, frame, scale=Scale(), **options):
        labels = {1: scale.well, 2: scale.ill, 3: scale.dead, 99: 99}
        frame = frame.assign(state=frame["state"].map(labels), time=frame["time"] * scale.year)
        columns = {name: name for name in ("subject", "time", "state")}
        return pm.PanelData(frame, **columns, exact_death=scale.dead, **self.scheme, **options)
