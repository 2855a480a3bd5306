"""The paper's simulation study: bias of ten-year probabilities, and coverage of hazard bands.

python benchmarks/simulation_study.py --replicates 100 --figure simulation.png
"""

import argparse
import time
import warnings

import joblib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import integrate, special

import pymsmgam as pm

SPLINE = "s(time, bs='cr', k=10)"
SETTINGS = [(criterion, grid) for grid in (None, 0.5) for criterion in ("ubre", "reml")]
YEARS = np.arange(1.0, 11.0)
CURVE = np.linspace(0, 15, 61)
CELLS = {"p11": (1, 1), "p12": (1, 2), "p13": (1, 3), "p22": (2, 2), "p23": (2, 3)}


def log_normal(t):
    t = np.maximum(t, 1e-12)
    z = np.log(t) - 1.25
    return np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * t * special.ndtr(-z))


TRUTH = {
    (1, 2): log_normal,
    (1, 3): lambda t: np.exp(-2.5) + 0 * t,
    (2, 3): lambda t: np.exp(-2.5 + 0.1 * t),
}


def true_probabilities():
    def forward(t, p):
        q = np.zeros((3, 3))
        for (i, j), rate in TRUTH.items():
            q[i - 1, j - 1] = rate(t)
        return (p.reshape(3, 3) @ (q - np.diag(q.sum(axis=1)))).ravel()

    p = integrate.solve_ivp(forward, (0, 10), np.eye(3).ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    return {name: p[3 * (i - 1) + j - 1] for name, (i, j) in CELLS.items()}


def replicate(seed, subjects):
    """One sample, fitted under every setting."""
    rng = np.random.default_rng(seed)
    frame = pm.simulate(TRUTH, subjects, visits=np.arange(16), exact_death=3, rng=rng)
    data = pm.PanelData(frame, subject="subject", time="time", state="state", exact_death=3)
    model, rows = pm.Model(dict.fromkeys(TRUTH, SPLINE)), []
    for criterion, grid in SETTINGS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = model.fit(data, criterion=criterion, grid=grid, progress=False)
            p, bands = fit.transition_matrix(0, 10), fit.intensities(YEARS, rng=rng)
            curves = fit.intensities(CURVE, draws=0)["estimate"].to_numpy().reshape(-1, 3)
        row = {
            "rates": "frozen" if grid is None else f"grid={grid}",
            "criterion": criterion,
            "converged": fit.converged,
            "cycle": fit.smoothing == "cycle",
            "unidentified": any(w.category is pm.IdentifiabilityWarning for w in caught),
            "curves": curves,
        }
        row |= {name: p.loc[cell] for name, cell in CELLS.items()}
        for (i, j), band in bands.groupby(["from_state", "to_state"]):
            true = TRUTH[i, j](band["time"])
            row[f"q{i}{j}"] = ((band["lower"] <= true) & (true <= band["upper"])).mean()
        rows.append(row)
    return rows


def run(replicates, subjects=200, seed=0, jobs=-1):
    seeds = np.random.SeedSequence(seed).spawn(replicates)
    done = joblib.Parallel(n_jobs=jobs)(joblib.delayed(replicate)(own, subjects) for own in seeds)
    return pd.DataFrame([row for rows in done for row in rows])


def tables(results):
    groups, truth = (
        results.groupby(["rates", "criterion"], sort=False),
        pd.Series(true_probabilities()),
    )
    mean = groups[list(CELLS)].mean()
    bias = (mean - truth).assign(mc_error=groups[list(CELLS)].sem().max(axis=1))
    coverage = groups[["q12", "q13", "q23"]].mean()
    return {
        "Fits": groups[["converged", "cycle", "unidentified"]].sum().assign(of=groups.size()),
        "Ten-year probabilities, frozen rates and UBRE (the paper's table)": pd.DataFrame(
            {"true": truth, "mean": mean.iloc[0], "bias": mean.iloc[0] - truth}
        ),
        "Bias of ten-year probabilities": bias,
        "Coverage of 95% bands, years 1 to 10": coverage.assign(all=coverage.mean(axis=1)),
    }


def figure(results):
    picture = Figure(figsize=(9, 5.4), layout="constrained")
    axes = picture.subplots(2, 3, sharex=True)
    for row, (rates, own) in zip(
        axes, results.query("criterion == 'ubre'").groupby("rates"), strict=True
    ):
        curves = np.array(own["curves"].tolist())
        for k, (ax, ((i, j), rate)) in enumerate(zip(row, TRUTH.items(), strict=True)):
            ax.plot(CURVE, curves[:100, :, k].T, color="0.6", lw=0.4, alpha=0.5)
            ax.plot(CURVE, rate(CURVE), color="black", label="true")
            ax.plot(
                CURVE,
                np.median(curves[:, :, k], axis=0),
                color="#D55E00",
                ls="--",
                label="median fit",
            )
            ax.set(title=f"{i} → {j}, {rates}", ylim=(0, 0.5), xlim=(0, 15))
            ax.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel("intensity")
    axes[0, 1].legend(frameon=False, loc="upper left")
    picture.supxlabel("years", fontsize="medium")
    return picture


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--figure", help="where to save the figure of hazards")
    arguments = parser.parse_args()
    started = time.perf_counter()
    results = run(arguments.replicates, seed=arguments.seed, jobs=arguments.jobs)
    for title, table in tables(results).items():
        print(f"\n{title}\n{table.round(4)}")
    print(f"\n{len(results)} fits in {time.perf_counter() - started:.0f} s")
    if arguments.figure:
        figure(results).savefig(arguments.figure, dpi=110)
