"""What the R package adds to the time of a call, and its analysis from a cold start against msm's.

python benchmarks/r_package.py
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

from speed import report, timed
from workloads import FOUR_STATES, panel

import pymsmgam as pm

SCRIPT = """
library(msmgam, lib.loc = commandArgs(TRUE))
Q <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), 0)
cav <- msm::cav
seconds <- function(work, n) median(replicate(n, system.time(work())[["elapsed"]]))
fit <- function(f = msmgam, ...) f(state ~ years, subject = PTNUM, data = cav, qmatrix = Q,
                                   deathexact = 4, covariates = ~ sex + dage, ...)
first <- seconds(fit, 1)
ours <- fit()
cat(first, seconds(function() fit(msm::msm, control = list(fnscale = 4000, maxit = 2000)), 1),
    seconds(fit, 7), seconds(function() predict(ours, list(sex = 0, dage = 30), times = 5), 7))
"""

# A whole analysis, as its own script. msm is given the scale that it needs in order to converge.
ANALYSIS = """
library(msm)
if (length(commandArgs(TRUE))) library(msmgam, lib.loc = commandArgs(TRUE))
Q <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), 0)
fit <- FIT(state ~ years, subject = PTNUM, data = cav, qmatrix = Q, deathexact = 4,
           covariates = ~ sex + dage TUNING)
results <- list(qmatrix.msm(fit), hazard.msm(fit), sojourn.msm(fit),
                pmatrix.msm(fit, t = 10, ci = "normal"), totlos.msm(fit, tot = 10, ci = "normal"))
cat(fit$minus2loglik)
"""


def whole_analysis(library, environment):
    tuning = ", control = list(fnscale = 4000, maxit = 2000)"
    seconds = []
    for name, added, arguments in (("msmgam", "", [library]), ("msm", tuning, [])):
        (script := Path(library) / "analysis.R").write_text(
            ANALYSIS.replace("FIT", name).replace("TUNING", added)
        )
        command = ["Rscript", script, *arguments]
        run = partial(subprocess.check_output, command, env=environment, stderr=subprocess.DEVNULL)
        taken, deviance = timed(run, 3)
        seconds.append(taken)
        print(f"{name}: -2 log L {float(deviance):.2f}")
    ours, theirs = seconds
    figure = f"{ours:.1f} s; msm {theirs:.1f} s; {theirs / ours:.1f} times faster"
    report("a fit and five extractors, from a cold start", figure, "3 times", theirs / ours >= 3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as library:
        source, environment = (
            Path(__file__).parent.parent / "msmgam",
            os.environ | {"MSMGAM_PYTHON": sys.executable},
        )
        subprocess.run(
            ["R", "CMD", "INSTALL", "-l", library, source], check=True, capture_output=True
        )
        whole_analysis(library, environment)
        (script := Path(library) / "time.R").write_text(SCRIPT)
        first, msm, *theirs = map(
            float, subprocess.check_output(["Rscript", script, library], env=environment).split()
        )
    report(
        "the first fit, with Python's start",
        f"{first:.1f} s; msm {msm:.1f} s",
        "faster",
        first < msm,
    )
    cav, model = pm.datasets.load("cav"), pm.Model(dict.fromkeys(FOUR_STATES, "sex + dage"))

    def summarised():
        """R's fit holds its summary, and so the draws that limits from the likelihood need."""
        (fit := model.fit(panel(cav, 4), preset="accurate", progress=False)).summary()
        return fit

    fitting, fit = timed(summarised, 7)
    predicting = timed(lambda: fit.transition_probabilities(0, 5, {"sex": 0, "dage": 30}), 7)[0]
    for name, in_r, ours in zip(
        ("a fit", "a prediction"), theirs, (fitting, predicting), strict=True
    ):
        report(
            name, f"{in_r:.3f} s from R; {ours:.3f} s in Python", "0.1 s more", in_r - ours <= 0.1
        )
