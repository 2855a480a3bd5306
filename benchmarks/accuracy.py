"""Coverage, width and stability of preset="accurate", on five simulated designs.

python benchmarks/accuracy.py                      # the designs, then the tests; 200 samples each
python benchmarks/accuracy.py small --samples 50   # chosen designs, or: tests, frailties
"""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp
from studies import covers, main, percent, run
from workloads import frail_cohort, frail_model, panel

import pymsmgam as pm

EFFECT = 0.4
WILD = 20.0
SPLINE = "s(time, bs='cr', k=10)"
WIDTH_SAMPLES = 40  # that are fitted on a fine grid as well, which is slow


@dataclass(frozen=True)
class Design:
    subjects: int
    gap: float
    follow_up: float
    log_hazards: dict
    judged: tuple
    entry: tuple = (0, 0)
    jitter: float = 0.3
    effect: float = EFFECT

    def sample(self, rng):
        gaps = self.gap * rng.uniform(
            1 - self.jitter, 1 + self.jitter, (self.subjects, int(2 * self.follow_up / self.gap))
        )
        entries = rng.uniform(*self.entry, self.subjects)
        visits = [
            entry + np.r_[0, own[own <= self.follow_up + 1e-9]]
            for entry, own in zip(entries, gaps.cumsum(axis=1), strict=True)
        ]
        rates = {
            pair: lambda t, x, f=f: np.exp(f(t) + self.effect * x["x"])
            for pair, f in self.log_hazards.items()
        }
        people = pd.DataFrame({"x": rng.integers(2, size=self.subjects)})
        frame = pm.simulate(rates, visits=visits, covariates=people, exact_death=3, rng=rng)
        return pm.PanelData(frame, subject="subject", time="time", state="state", exact_death=3)

    def time_in_states(self):
        """From state 1 over the judged times, at x = 0."""

        def slopes(t, y):
            q = np.zeros((3, 3))
            for (i, j), f in self.log_hazards.items():
                q[i - 1, j - 1] = np.exp(f(t))
            return np.r_[y[:3] @ (q - np.diag(q.sum(axis=1))), y[:3]]

        return solve_ivp(slopes, self.judged, np.eye(6)[0], rtol=1e-10, atol=1e-12).y[3:, -1]


def _log_normal(t):
    t = np.maximum(t, 1e-300)
    return stats.norm.logpdf(np.log(t) - 1.25) - np.log(t) - stats.norm.logsf(np.log(t) - 1.25)


DESIGNS = {
    "small": Design(80, 1, 10, {
        (1, 2): lambda t: -2.4 + 0.35 * t - 0.035 * t**2,
        (1, 3): lambda t: -3.4 + 0 * t,
        (2, 3): lambda t: -2.4 + 0.08 * t,
    }, (1, 8)),
    "ageing": Design(600, 2.5, 12, {
        (1, 2): lambda t: -3.4 + 0.13 * (t - 75) - 0.003 * (t - 75) ** 2,
        (1, 3): lambda t: -3.5 + 0.09 * (t - 75),
        (2, 3): lambda t: -1.9 + 0.05 * (t - 75),
    }, (68, 88), entry=(65, 80)),
    "recovery": Design(300, 0.6, 8, {
        (1, 2): lambda t: -1 + 0.6 * np.sin(0.9 * t),
        (1, 3): lambda t: -3.3 + 0 * t,
        (2, 1): lambda t: -0.2 - 0.15 * t,
        (2, 3): lambda t: -2.5 + 0.12 * t,
    }, (0.5, 7.5)),
    "flat": Design(300, 1, 10, {
        (1, 2): lambda t: -2.2 + 0 * t,
        (1, 3): lambda t: -3.2 + 0 * t,
        (2, 3): lambda t: -2.0 + 0 * t,
    }, (1, 9)),
    "paper": Design(200, 1, 15, {
        (1, 2): _log_normal,
        (1, 3): lambda t: -2.5 + 0 * t,
        (2, 3): lambda t: -2.5 + 0.1 * t,
    }, (1, 10), jitter=0, effect=0),
}  # fmt: skip


def one_sample(name, number):
    warnings.simplefilter("ignore")
    design, rng = DESIGNS[name], np.random.default_rng([number, *name.encode()])
    data, times = design.sample(rng), np.linspace(*design.judged, 15)
    model = pm.Model(dict.fromkeys(design.log_hazards, SPLINE), shared="x")
    fit = model.fit(data, preset="accurate", progress=False)
    truth = np.exp([f(times) for f in design.log_hazards.values()]).T.ravel()
    bands = fit.intensities(times, {"x": 0}, rng=rng)
    spent = fit.time_in_states(*design.judged, {"x": 0}, rng=rng).iloc[:3]
    found = {
        "converged": fit.converged and fit.smoothing == "fixed point",
        "wild": np.abs(np.log(bands["estimate"] / truth)).max() > np.log(WILD),
        "effect": covers(fit.coefficients().iloc[-1:], design.effect)[0],
    }
    by_hazard = covers(bands, truth).reshape(len(times), -1).mean(axis=0)
    found |= dict(zip(fit.transitions.values(), by_hazard, strict=True))
    for state, covered in zip(fit.states, covers(spent, design.time_in_states()), strict=True):
        found[f"time in {state}"] = covered
    if number < WIDTH_SAMPLES:
        options = {"grid": design.gap / 4, "criterion": "reml", "information": "observed"}
        other = model.fit(data, **options, progress=False).intensities(times, {"x": 0}, rng=rng)
        for label, own in (("width", bands), ("REML width", other)):
            found[label] = np.log(own["upper"] / own["lower"]).to_numpy().reshape(len(times), -1)
    return found


def study(name, samples):
    table = pd.DataFrame(run(one_sample, [(name, number) for number in range(samples)]))
    ours, theirs = (np.vstack(table.pop(own).dropna().tolist()) for own in ("width", "REML width"))
    ratios = np.median(ours, axis=0) / np.median(theirs, axis=0)
    shares = ", ".join(f"{label} {share:.1%}" for label, share in table.mean().items())
    print(
        f"{name}: {shares}; width {np.median(ours) / np.median(theirs):.2f}",
        ratios.round(2),
        flush=True,
    )


def centres(spread, number, preset):
    """500 subjects in 20 centres, with exactly timed moves."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([number, int(100 * spread)])
    people = pd.DataFrame({"centre": np.arange(500) % 20, "x": rng.uniform(-2, 2, 500)})
    effects = spread * rng.normal(size=20)
    rates = {(1, 2): lambda t, x: 0.2 * np.exp(effects[x["centre"]])}
    frame = pm.simulate(rates, visits=[0, 8], covariates=people, exact_times=True, rng=rng)
    frame["centre"] = frame["centre"].astype("category")
    data = pm.PanelData(frame, subject="subject", time="time", state="state", exact_times=True)
    plain, random, smooth = (
        pm.Model({(1, 2): formula}).fit(data, preset=preset, progress=False)
        for formula in ("1", "s(centre, bs='re')", "s(x, bs='cr')")
    )
    return {
        "the term's own test": random.smooths()["p_value"].iloc[0],
        "compare_fits, random effect": pm.compare_fits(plain, random)["p_value"].iloc[1],
        "compare_fits, s(x)": pm.compare_fits(plain, smooth)["p_value"].iloc[1],
    }


def tests(samples):
    for preset in ("accurate", "paper"):
        for spread in (0, 0.25):
            table = pd.DataFrame(run(centres, [(spread, n, preset) for n in range(samples)]))
            shares = ", ".join(f"{k} {v:.1%}" for k, v in (table < 0.05).mean().items())
            print(f"rejections with preset {preset!r} and SD {spread}: {shares}", flush=True)


def frailty(visits, onset, number):
    warnings.simplefilter("ignore")
    frame = frail_cohort(500, number, visits=visits, onset=onset)
    fit = frail_model().fit(panel(frame, 3), preset="accurate", progress=False)
    table, onsets = fit.random_effects(), fit.state_table().loc[1, 2] / 500
    return onsets, table["sd"].iloc[0], covers(table, 0.6)[0]


def frailties(samples):
    for visits, onset in ((4, 0.15), (8, 0.4)):
        onsets, sd, covered = np.transpose(
            run(frailty, [(visits, onset, n) for n in range(samples)])
        )
        print(
            f"{onsets.mean():.1f} onsets seen for each subject: SD "
            f"{sd.mean():.2f} for 0.6, covered "
            f"{percent(covered)}",
            flush=True,
        )


if __name__ == "__main__":
    designs = {name: partial(study, name) for name in DESIGNS}
    main(__doc__, designs | {"tests": tests, "frailties": frailties})
