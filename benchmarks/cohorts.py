"""Real cohorts from R's packages, and a seeded draw of the models that an analyst would try."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from workloads import FOUR_STATES, ILLNESS_DEATH

import pymsmgam as pm

ALIVE = 99
DATED_DEATH = {"exact_death": 4, "censored": {ALIVE: [1, 2, 3]}}
YEAR = 365.25


@dataclass(frozen=True)
class Cohort:
    """Rows of ``subject``, ``time`` and ``state``, with one numeric and one binary covariate."""

    frame: pd.DataFrame
    transitions: list
    numeric: str
    binary: str
    scheme: dict = field(default_factory=dict)

    def data(self):
        columns = {name: name for name in ("subject", "time", "state")}
        return pm.PanelData(self.frame, **columns, **self.scheme)

    def model(self, number):
        """Numbers 0 to 2 are the models that everyone tries. Higher ones seed a draw."""
        x, z = self.numeric, self.binary
        if number < 3:
            formula = ("s(time)", f"s(time) + {x} + {z}", f"time + {x} + {z}")[number]
            return pm.Model(dict.fromkeys(self.transitions, formula))
        rng = np.random.default_rng([number, len(self.frame)])
        by_group = f"{z} + s(time, by=factor({z}), k=5)"
        baselines = ["1", "time", "s(time)", "s(time)", "s(time, bs='cr', k=6)"]
        baselines += ["s(time, bs='ps')", by_group]
        effects = ["", "", f" + {x}", f" + s({x})", f" + {x} + {z}"]
        formulas = {}
        for transition in self.transitions:
            baseline, effect = str(rng.choice(baselines)), str(rng.choice(effects))
            if baseline == by_group:
                effect = effect.removesuffix(f" + {z}")
            formulas[transition] = baseline + effect
        return pm.Model(formulas, select=number % 4 == 0)


def cav():
    frame = pm.datasets.load("cav").rename(columns={"PTNUM": "subject", "years": "time"})
    return Cohort(frame, FOUR_STATES, "dage", "sex", {"exact_death": 4})


def psor():
    frame = pm.datasets.load("psor").rename(columns={"ptnum": "subject", "months": "time"})
    return Cohort(_with_entry(frame), [(1, 2), (2, 3), (3, 4)], "entry", "hieffusn")


def paquid(path):
    """From a CSV copy of ``Paq1000``, which the R package SmoothHazard holds."""
    frame = pm.from_illness_death(
        pd.read_csv(path),
        entry="e",
        last_healthy="l",
        first_ill="r",
        exit="t",
        dead="death",
        ill="dementia",
    )
    scheme = {"exact_death": 3, "censored": {ALIVE: [1, 2]}, "exact_times": "exact"}
    return Cohort(_with_entry(frame), ILLNESS_DEATH, "entry", "gender", scheme)


def pbcseq():
    """The states are bands of bilirubin."""
    visits = pm.datasets.load("survival::pbcseq").rename(columns={"id": "subject"})
    band = np.searchsorted([1, 4], visits["bili"]) + 1
    ends = visits.drop_duplicates("subject")
    frame = pd.concat(
        [
            visits.assign(time=visits["day"] / YEAR, state=band),
            ends.assign(time=ends["futime"] / YEAR, state=np.where(ends["status"] == 2, 4, ALIVE)),
        ]
    )
    return Cohort(frame, FOUR_STATES, "age", "trt", DATED_DEATH)


def steno2():
    """The states are grades of albuminuria. It needs the R package Epi."""
    import rpy2.rinterface as r

    pm.datasets.load("cav")  # starts R

    def table(name):
        columns = r.evalr(
            f"local({{data({name}, package = 'Epi', envir = environment()); "
            f"lapply({name}, as.numeric)}})"
        )
        return pd.DataFrame(dict(zip(columns.names, map(list, columns), strict=True)))

    people = table("steno2").rename(columns={"id": "subject"})
    people["age"] = (people["doBase"] - people["doBth"]) / YEAR
    people["allo"] = people["allo"].map({1: "Int", 2: "Conv"})
    visits = table("st2alb").rename(columns={"id": "subject"}).merge(people)
    visits = visits.query("doBase < doTr < doEnd")
    frame = pd.concat(
        [
            people.assign(date=people["doBase"], state=2),
            visits.assign(date=visits["doTr"]),
            people.assign(date=people["doEnd"], state=np.where(people["doDth"].isna(), ALIVE, 4)),
        ]
    )
    frame["time"] = (frame["date"] - frame["doBase"]) / YEAR
    return Cohort(frame, FOUR_STATES, "age", "allo", DATED_DEATH)


def _with_entry(frame):
    return frame.assign(entry=frame.groupby("subject")["time"].transform("min"))
