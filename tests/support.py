"""Models, data and references that several test modules use."""

import os
import re
import subprocess
import sys
import textwrap
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import pymsmgam as pm
from pymsmgam.design.learning import learn
from pymsmgam.likelihood.building import Builder, likelihood_of
from pymsmgam.likelihood.grid import cell_cuts
from pymsmgam.likelihood.sampling import sample_for
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.rbridge import convert, startup

ROOT = Path(__file__).parent.parent
SPLINE = "s(years, bs='cr', k=10)"
ILLNESS_DEATH = [(1, 2), (1, 3), (2, 3)]
RECOVERY = [(1, 2), (1, 3), (2, 1), (2, 3)]
FOUR_STATES = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
PROGRESSIVE = [(1, 2), (1, 4), (2, 3), (2, 4), (3, 4)]
MISREAD = [(1, 2), (2, 1), (2, 3), (3, 2)]
AT = {"dage": 26, "ihd": 1}


def model(graph, formula="1", **options):
    return pm.Model(dict.fromkeys(graph, formula), **options)


def panel(frame, **options):
    """Panel data under the column names of cav, with the highest state an exact death."""
    if "exact_death" not in options:
        options["exact_death"] = 4 if (frame["state"] == 4).any() else 3
    return pm.PanelData(frame, subject="PTNUM", time="years", state="state", **options)


def simulated(rates, n, visits, rng, **options):
    frame = pm.simulate(rates, n, visits=visits, rng=rng, **options)
    return frame.rename(columns={"subject": "PTNUM", "time": "years"})


@cache
def paper_fit():
    return model(ILLNESS_DEATH, SPLINE, shared="dage + ihd").fit(
        panel(pm.datasets.cav_illness_death())
    )


@cache
def accurate_fit():
    return model(ILLNESS_DEATH, SPLINE, shared="dage + ihd").fit(
        panel(pm.datasets.cav_illness_death()), preset="accurate"
    )


def first_subjects(frame, count):
    return frame[frame["PTNUM"].isin(frame["PTNUM"].unique()[:count])].copy()


def square(table):
    return table.pivot(index="from_state", columns="to_state", values="estimate").to_numpy()


def in_r(code, **frames):
    """Run R code of the test's own, apart from the package's helpers, on some data frames."""
    r = startup.start()
    home = r.baseenv["new.env"](parent=r.globalenv)
    for name, frame in frames.items():
        columns = {
            label: own.to_numpy() if own.dtype.kind in "ifb" else tuple(own.astype(str))
            for label, own in frame.items()
        }
        home[name] = r.baseenv["data.frame"](convert.to_r(r, columns), stringsAsFactors=True)
    return convert.from_r(r, r.baseenv["eval"](r.parse(code), home))


def in_new_python(code, cwd=None, **environment):
    """The output of some code in a process of its own."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("R_")}
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        cwd=cwd, env=kept | environment, capture_output=True, text=True, timeout=200,
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def rate_function(fit, at, start, end):
    """A fit's rates as a cheap function of time: a dense spline through their logarithms."""
    from scipy.interpolate import CubicSpline

    times = np.linspace(start, end, 3001)
    rates = fit.intensities(times, at, draws=0)["estimate"].to_numpy().reshape(len(times), -1)
    spline = CubicSpline(times, np.log(rates))
    return lambda t: np.exp(spline(t))


def generator(graph, rates, size):
    q = np.zeros((size, size))
    for (i, j), rate in zip(graph, rates, strict=True):
        q[i - 1, j - 1] = rate
    return q - np.diag(q.sum(axis=1))


def kolmogorov(graph, rates, start, end, discount=0.0):
    """P, time in states and entries to states, by a general ODE solver."""
    size = max(map(max, graph))

    def slopes(t, y):
        p, q = y[: size * size].reshape(size, size), generator(graph, rates(t), size)
        weighted = p * np.exp(-discount * (t - start))
        return np.ravel([p @ q, weighted, weighted @ (q - np.diag(np.diag(q)))])

    initial = np.ravel([np.eye(size), *np.zeros((2, size, size))])
    found = solve_ivp(slopes, (start, end), initial, method="DOP853", rtol=1e-11, atol=1e-12)
    return found.y[:, -1].reshape(3, size, size)


def with_rows(frame, *rows):
    return pd.concat([frame, pd.DataFrame(list(rows))], ignore_index=True)


def code_blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def from_survival(name):
    return pm.datasets.load(f"survival::{name}")


def timed(frame, **options):
    return pm.PanelData(
        frame, subject="subject", time="time", state="state", exact_times=True, **options
    )


@cache
def mgus2():
    """Competing risks in years: 1 MGUS, 2 malignancy, 3 death before it."""
    frame = from_survival("mgus2").assign(
        ptime=lambda d: d["ptime"] / 12, futime=lambda d: d["futime"] / 12
    )
    events = {2: ("ptime", "pstat"), 3: ("futime", "death")}
    return pm.from_event_times(frame, events, subject="id", absorbing=[2, 3])


def with_coefficients(fit, theta):
    return pm.Fit(replace(fit._record, theta=np.asarray(theta, dtype=float)), fit._data)


@cache
def fev():
    frame = pm.datasets.load("fev")
    dead = frame["fev"] == 999
    return frame.assign(state=np.where(dead, 3, 99), fev=frame["fev"].mask(dead))


def fev_panel(frame):
    return pm.PanelData(
        frame, subject="ptnum", time="days", state="state", exact_death=3, censored={99: [1, 2]}
    )


def likelihood_for(own, data, grid="exact", method="auto"):
    """A model's likelihood, without a fit."""
    specification = own._specification.settled(data)
    sample = sample_for(specification, data)
    timeline = Timeline.of(
        specification, sample, None if grid == "exact" else cell_cuts(grid, sample.rows.time)
    )
    return likelihood_of(learn(specification, sample), timeline, Builder(grid == "exact", method))


def assert_derivatives(likelihood):
    """Scores and information against finite differences, a little away from the start."""
    rng, phi = np.random.default_rng(1), likelihood.starting_values()
    phi = phi + 0.1 * rng.normal(size=len(phi))
    likelihood.at(phi)  # settles the nodes of any lattice, which start from the last ones used
    point, information = likelihood.at(phi), likelihood.information(phi)
    for way in 1e-5 * rng.normal(size=(3, len(phi))):
        up, down = likelihood.at(phi + way), likelihood.at(phi - way)
        assert_allclose((up.loglik - down.loglik) / 2, point.score @ way, rtol=1e-5)
        assert_allclose((down.score - up.score) / 2, information @ way, rtol=1e-3, atol=1e-7)
    likelihood = getattr(likelihood, "data", likelihood)  # a prior belongs to no subject
    totals = likelihood.by_subject(phi)[1].sum(axis=0)
    assert_allclose(totals, likelihood.at(phi).score[: len(totals)], atol=1e-8)
