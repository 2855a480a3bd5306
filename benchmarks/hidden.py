"""Speed, search and coverage of models with outcomes=. Both sides of a ratio are timed in this run.

python benchmarks/hidden.py                      # everything, with 200 samples
python benchmarks/hidden.py study --samples 40   # chosen parts: speed, study
"""

import warnings

import numpy as np
import pandas as pd
from speed import RELTOLS, report, timed
from studies import covers, main, run
from workloads import ILLNESS_DEATH

import pymsmgam as pm
from pymsmgam.inference.driver import estimate

MSM = """function(reltol) {
    fev <- msm::fev
    arguments <- list(fev ~ days, subject = fev$ptnum, data = fev, deathexact = 3,
        qmatrix = rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0),
        hmodel = list(msm::hmmNorm(100, 16), msm::hmmNorm(54, 18), msm::hmmIdent(999)),
        hcovariates = list(~acute, ~acute, NULL), hcovinits = list(-8, -8, NULL),
        hconstraint = list(acute = c(1, 1)), control = list(reltol = reltol, maxit = 10000))
    do.call(msm::msm, arguments, envir = asNamespace("msm"))$minus2loglik
}"""

# Three living states, whose outcomes lie one and a half standard deviations apart.
DEATHS = {(1, 4): 0.02, (2, 4): 0.05, (3, 4): 0.15}
DESIGNS = {
    "progressive": ({(1, 2): 0.25, (2, 3): 0.2} | DEATHS, {1: 1.0}),
    "with recovery": (
        {(1, 2): 0.25, (2, 1): 0.1, (2, 3): 0.2, (3, 2): 0.1} | DEATHS,
        {1: 0.6, 2: 0.3, 3: 0.1},
    ),
}
MEANS, SDS = np.array([100, 85, 70, np.nan]), np.array([10, 9, 11, np.nan])


def speed(_samples):
    import rpy2.rinterface as r

    fev = pm.datasets.load("fev")
    dead = fev["fev"] == 999
    frame = fev.assign(state=np.where(dead, 3, 99), fev=fev["fev"].mask(dead))
    scheme = {
        "subject": "ptnum",
        "time": "days",
        "state": "state",
        "exact_death": 3,
        "censored": {99: [1, 2]},
    }
    model = pm.Model(
        dict.fromkeys(ILLNESS_DEATH, "1"), outcomes={"fev": pm.Outcome("normal", shared="acute")}
    )
    ours, fit = timed(lambda: model.fit(pm.PanelData(frame, **scheme), progress=False))
    for reltol in RELTOLS:
        theirs, deviance = timed(lambda own=reltol: r.evalr(MSM)(own)[0], 3)
        if deviance < -2 * fit.loglik + 0.01:
            break
    figure = f"{ours:.2f} s; msm {theirs:.1f} s: {theirs / ours:.1f} times faster"
    report("`fev`, with the whole search", figure, "4 times", theirs >= 4 * ours)


def one_sample(name, number):
    warnings.simplefilter("ignore")
    (rates, initial), rng = DESIGNS[name], np.random.default_rng([number, *name.encode()])
    frame = pm.simulate(rates, 400, visits=np.arange(11), initial=initial, exact_death=4, rng=rng)
    true = frame["state"].to_numpy() - 1
    frame = frame.assign(y=rng.normal(MEANS[true], SDS[true]), state=np.where(true == 3, 4, 99))
    data = pm.PanelData(
        frame,
        subject="subject",
        time="time",
        state="state",
        exact_death=4,
        censored={99: [1, 2, 3]},
    )
    model = pm.Model(
        dict.fromkeys(rates, "1"), outcomes={"y": pm.Outcome("normal")}, initial=list(initial)
    )
    fit = model.fit(data, progress=False)

    shares = np.log(list(initial.values()))
    truth = np.r_[np.log(list(rates.values())), MEANS[:3], np.log(SDS[:3]), shares[1:] - shares[0]]
    likelihood = fit._context(None).likelihood
    informed = estimate(
        likelihood, np.empty(0), "marginal", start=likelihood.coordinates.phi_of(truth)
    )
    # The chain with recovery reads the same backwards, and the rule puts the lowest mean first.
    table = fit.coefficients()
    if likelihood.coordinates.relabellings:
        truth = likelihood.coordinates.to_theta @ likelihood.in_order(
            likelihood.coordinates.phi_of(truth)
        )
    return {"reached": fit.loglik > informed.point.loglik - 0.01} | dict(
        zip(fit.params.index, covers(table, truth), strict=True)
    )


def study(samples):
    for name in DESIGNS:
        shares = pd.DataFrame(run(one_sample, [(name, n) for n in range(samples)])).mean()
        reached = shares.pop("reached")
        report(f"{name}: fits that reach the optimum", f"{reached:.1%}", "95%", reached >= 0.95)
        figure = f"{shares.mean():.1%} ({shares.min():.1%} to {shares.max():.1%} by coefficient)"
        report(f"{name}: coverage", figure, "91% to 99%", 0.91 <= shares.mean() <= 0.99)


if __name__ == "__main__":
    main(__doc__, {"speed": speed, "study": study})
