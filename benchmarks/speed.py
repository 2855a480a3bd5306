"""Speed against msm, and at scale. Both sides of every ratio are timed in this one run.

python benchmarks/speed.py            # everything, about fifteen minutes
python benchmarks/speed.py msm scale  # chosen parts: msm, scale, others, accurate, after, levels
"""

import os
import platform
import sys
import timeit
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from workloads import (
    CAV_PROFILE,
    FOUR_STATES,
    ILLNESS_DEATH,
    MISREAD,
    PAPER,
    PROGRESSIVE,
    SPLINE,
    cav_like,
    frail_cohort,
    frail_model,
    nine_states,
    panel,
    peak_memory,
)

import pymsmgam as pm
from pymsmgam._runtime import serial_blas
from pymsmgam.likelihood.chunks import default_threads

# msm gets its analytic derivatives, centred covariates, crude starting values, a scaled objective
# and no output. Its tolerance is the loosest of these at which it reaches our optimum.
RELTOLS = (1e-8, 1e-10, 1e-12, 1e-14)
SAME_OPTIMUM = 1e-3
MSM = """function(frame, from, to, death, covariates, misread, scale, reltol) {
    allowed <- errors <- matrix(0, death, death)
    allowed[cbind(from, to)] <- 0.1
    arguments <- list(state ~ years, subject = frame$PTNUM, data = list2DF(frame),
        qmatrix = allowed, deathexact = death,
        control = list(fnscale = scale, reltol = reltol, maxit = 10000))
    if (misread) {
        errors[cbind(c(1, 2, 2, 3), c(2, 1, 3, 2))] <- 0.1
        arguments$ematrix <- errors
    } else {
        arguments$gen.inits <- TRUE
        arguments$covariates <- stats::as.formula(covariates)
    }
    suppressWarnings(do.call(msm::msm, arguments, envir = asNamespace("msm")))$minus2loglik
}"""


def timed(work, repeats=5):
    """The median time in seconds, and the result."""
    results = []
    seconds = timeit.repeat(
        lambda: results.append(work()), "import gc; gc.enable()", repeat=repeats, number=1
    )
    return float(np.median(seconds)), results[-1]


def msm_seconds(frame, transitions, covariates, misread, optimum):
    import rpy2.rinterface as r

    fit, (starts, ends) = r.evalr(MSM), zip(*transitions, strict=True)
    columns = frame.select_dtypes("number")
    data = r.baseenv["list"](
        **{n: r.FloatSexpVector(c.astype(float).tolist()) for n, c in columns.items()}
    )
    graph = r.IntSexpVector(starts), r.IntSexpVector(ends), max(ends)
    for reltol in RELTOLS:
        seconds, deviance = timed(
            lambda t=reltol: fit(data, *graph, f"~{covariates}", misread, round(optimum, -3), t)[0],
            1,
        )
        if abs(deviance - optimum) < SAME_OPTIMUM:
            return seconds, reltol
    raise RuntimeError(f"msm stopped at {deviance}, and we at {optimum}")


def report(work, figure, target, met):
    print(f"| {work} | {figure} | {target} | {'met' if met else 'MISSED'} |", flush=True)


def versus_msm(name, frame, transitions, formula, misread, target):
    def ours():
        model = pm.Model(
            dict.fromkeys(transitions, formula), misclassification=MISREAD if misread else None
        )
        return model.fit(panel(frame, max(end for _, end in transitions)))

    seconds, fit = timed(ours, 9)
    theirs, reltol = msm_seconds(frame, transitions, formula, misread, -2 * fit.loglik)
    figure = f"{seconds:.3f} s; msm {theirs:.1f} s (reltol {reltol:g}): "
    figure += f"{theirs / seconds:.0f} times faster"
    report(name, figure, f"{target} times", theirs / seconds >= target)
    return theirs


def paper_fit(frame, **options):
    return pm.Model(**PAPER).fit(panel(frame, 3), progress=False, **options)


def against_msm(cav, first_row):
    four = pm.datasets.load("cav")
    versus_msm("four-state, `years + dage`", four, FOUR_STATES, "years + dage", False, 30)
    versus_msm("misclassification", four, PROGRESSIVE, "1", True, 20)
    seconds, fit = timed(lambda: paper_fit(cav), 9)
    figure = f"{seconds:.3f} s: {first_row / seconds:.0f} times faster than msm's first row"
    report("the paper's spline fit", figure, "10 times", first_row / seconds >= 10)
    predicting, _ = timed(lambda: fit.transition_probabilities(0, 5, CAV_PROFILE), 9)
    report(
        "P(0, 5), 1,000 draws",
        f"{predicting:.3f} s: {predicting / seconds:.2f} of the fit",
        "below 1",
        predicting < seconds,
    )


def at_scale(first_row):
    small, large = cav_like(100_000), cav_like(1_000_000)
    seconds, _ = timed(lambda: paper_fit(small), 3)
    report(
        "100,000 intervals",
        f"{seconds:.2f} s: {seconds / first_row:.2f} of msm's first row",
        "at most 1",
        seconds <= first_row,
    )
    longer, fit = timed(lambda: paper_fit(large), 3)
    report(
        "1,000,000 intervals",
        f"{longer:.1f} s: {longer / seconds:.1f} times 100,000",
        "at most 10.5",
        longer <= 10.5 * seconds,
    )
    peak = peak_memory("fit", large)
    report("its peak memory, R included", f"{peak:.2f} GB", "below 2 GB", peak < 2)

    serial = fit._context(None).likelihood
    phi = serial.coordinates.phi_of(fit.params.to_numpy())
    scores = np.random.default_rng(0).normal(size=(len(serial.observations), len(phi)))
    bare, _ = timed(lambda: scores.T @ scores, 9)
    threaded = replace(serial, threads=default_threads())
    with serial_blas():
        once, alone = (timed(lambda x=x: x.at(phi), 9)[0] for x in (threaded, serial))
    figure = f"{once:.2f} s ({alone:.2f} s on one thread): {once / bare:.1f} times `U.T @ U`"
    report("one evaluation at that size", figure, "at most 8", once <= 8 * bare)


def others(cav):
    graph, frame = nine_states(5000)
    model = pm.Model(dict.fromkeys(graph, SPLINE))
    seconds, fit = timed(lambda: model.fit(panel(frame, 9), progress=False), 1)
    size = f"{fit.state_table().to_numpy().sum():,} intervals, {len(fit.params)} coefficients"
    report(
        "9 states, 20 smooth transitions", f"{seconds:.1f} s ({size})", "converges", fit.converged
    )
    frozen, _ = timed(lambda: paper_fit(cav))
    for step in (1, 0.5, 0.1):
        seconds, fit = timed(lambda step=step: paper_fit(cav, grid=step), 3)
        report(
            f"the paper's fit with `grid={step}`",
            f"{seconds:.2f} s: {seconds / frozen:.1f} times frozen rates",
            "converges",
            fit.converged,
        )
    fit, everyone = paper_fit(cav), pm.Population(cav.groupby("PTNUM").first())
    seconds, _ = timed(lambda: fit.occupancy(0, np.linspace(0, 5, 51), everyone), 1)
    peak = peak_memory("standardise", cav)
    report(
        "a five-year curve standardised over 614 subjects, 1,000 draws",
        f"{seconds:.1f} s, {peak:.2f} GB",
        "below 1 GB",
        peak < 1,
    )


def accurate(cav):
    for name, frame, repeats, target in (
        ("CAV", cav, 5, 6),
        ("1,000,000 intervals", cav_like(1_000_000), 1, 8),
    ):
        paper, ours = (
            timed(lambda own=own, frame=frame: paper_fit(frame, preset=own), repeats)[0]
            for own in ("paper", "accurate")
        )
        figure = f"{ours:.2f} s: {ours / paper:.1f} times the paper's method"
        report(f'`preset="accurate"`, {name}', figure, f"at most {target}", ours <= target * paper)
    peak = peak_memory("accurate", frame)
    report("its peak memory, R included", f"{peak:.2f} GB", "below 2 GB", peak < 2)


def after_the_fit(cav):
    """In units of the paper's fit."""
    unit, paper = timed(lambda: paper_fit(cav), 15)
    everyone = pm.Population(cav.groupby("PTNUM").first())
    predictions = {
        "P(0, 40)": (lambda fit: fit.transition_probabilities(0, 40, CAV_PROFILE), 5),
        "life expectancy with no end": (lambda fit: fit.life_expectancy(0, at=CAV_PROFILE), 10),
        "the same, holding rates from 40": (
            lambda fit: fit.life_expectancy(0, at=CAV_PROFILE, hold_from=40),
            10,
        ),
        "survival at five times, standardised": (
            lambda fit: fit.survival(0, [1, 2, 3, 4, 5], everyone),
            10,
        ),
    }
    refits = {
        "`check_counts`": (lambda fit: fit.check_counts(rng=0, progress=False), 75),
        "`bootstrap(200)`": (lambda fit: fit.bootstrap(200, rng=0, progress=False), 150),
    }
    for name, fit, work, slack in (
        ("", paper, predictions | refits, 1),
        (", accurate fit", paper_fit(cav, preset="accurate"), predictions, 2),
    ):
        for label, (task, target) in work.items():
            seconds, _ = timed(lambda task=task, fit=fit: task(fit), 1 if label in refits else 3)
            figure = f"{seconds:.2f} s: {seconds / unit:.1f} fits"
            report(
                label + name, figure, f"at most {slack * target}", seconds <= slack * target * unit
            )
    thin = pm.Model(dict.fromkeys(ILLNESS_DEATH, "s(years)"), shared="dage + ihd")
    seconds, _ = timed(lambda: thin.fit(panel(cav, 3), progress=False), 9)
    report(
        "the fit with `s(years)`",
        f"{seconds:.2f} s: {seconds / unit:.1f} fits",
        "at most 1.5",
        seconds <= 1.5 * unit,
    )


def many_levels(_cav):
    frames = {count: frail_cohort(count) for count in (200, 2000, 20_000)}
    seconds = {
        count: timed(
            lambda own=frame: frail_model().fit(
                panel(own, 3), criterion="marginal", progress=False
            ),
            3,
        )[0]
        for count, frame in frames.items()
    }
    plain, _ = timed(lambda: frail_model("").fit(panel(frames[20_000], 3), progress=False), 3)
    figure = f"{seconds[20_000]:.1f} s: {seconds[20_000] / plain:.1f} times the fit without it"
    report(
        "a random effect of 20,000 subjects", figure, "at most 20", seconds[20_000] <= 20 * plain
    )
    ratios = seconds[2000] / seconds[200], seconds[20_000] / seconds[2000]
    figure = f"{ratios[0]:.1f} times from 200, {ratios[1]:.1f} from 2,000"
    report("ten times the levels", figure, "at most 12", max(ratios) <= 12)
    peak = peak_memory("frailty", frames[20_000])
    report("its peak memory, R included", f"{peak:.2f} GB", "below 2 GB", peak < 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    parts = sys.argv[1:] or ["msm", "scale", "others", "accurate", "after", "levels"]
    cav = pm.datasets.cav_illness_death()
    versions = paper_fit(cav).versions  # also starts R, and loads mgcv and msm
    print(
        f"{os.cpu_count()} cores, Python {platform.python_version()}, numpy {np.__version__}, "
        f"pandas {pd.__version__}, {versions}\n"
    )
    print("| work | measured | target | |\n| --- | --- | --- | --- |")
    first_row = versus_msm(
        "illness-death, `years + dage + ihd`", cav, ILLNESS_DEATH, "years + dage + ihd", False, 50
    )
    if "msm" in parts:
        against_msm(cav, first_row)
    if "scale" in parts:
        at_scale(first_row)
    if "others" in parts:
        others(cav)
    for name, part in (("accurate", accurate), ("after", after_the_fit), ("levels", many_levels)):
        if name in parts:
            part(cav)
