"""Refitting to subjects drawn with replacement. Workers receive arrays only, and never start R."""

from collections import Counter
from dataclasses import dataclass, replace
from numbers import Integral

import joblib
import numpy as np

from pymsmgam._runtime import progress_bar, random_generator, serial_blas
from pymsmgam._types import Floats, Ints, Seed
from pymsmgam.checks.context import Context
from pymsmgam.errors import ConvergenceWarning, IdentifiabilityWarning, ModelError, counted, warn
from pymsmgam.estimation.covariance import Inverses
from pymsmgam.estimation.estimate import estimate
from pymsmgam.estimation.likelihood import Likelihood
from pymsmgam.record.contents import Record, Resampling, Settings

_REFITS_PER_TASK = 4
_SLACK = 300  # settles a refit's edf to 0.003, far within the spread between refits


@dataclass(frozen=True)
class _Job:
    likelihood: Likelihood
    settings: Settings
    theta: Floats
    clusters: Ints  # the unit that each subject is drawn with
    open: int  # directions that the whole data leave unidentified

    def refit(self, seed: int) -> tuple[Floats, bool] | str:
        """The estimate and whether it left more unidentified, or the reason for failure."""
        units = int(self.clusters.max()) + 1
        drawn = np.bincount(
            np.random.default_rng(seed).integers(units, size=units), minlength=units
        )
        likelihood, settings = self.likelihood.resampled(drawn[self.clusters]), self.settings
        start = likelihood.coordinates.phi_of(self.theta)
        try:
            found = estimate(
                likelihood, settings.sp, settings.criterion, settings.max_iter, start, slack=_SLACK
            )
        except (ModelError, np.linalg.LinAlgError) as error:
            return str(error)
        if not found.converged:
            return "did not converge"
        still_open = Inverses(likelihood, found.point, found.sp).open.shape[1]
        return likelihood.coordinates.to_theta @ found.point.phi, still_open > self.open


def _run(job: _Job, seeds: list[int]) -> list[tuple[Floats, bool] | str]:
    with serial_blas():
        return [job.refit(seed) for seed in seeds]


def checked_replicates(replicates: object) -> int:
    if not isinstance(replicates, Integral) or int(replicates) < 2:
        raise ModelError(f"replicates must be a whole number, at least 2, not {replicates!r}.")
    return int(replicates)


def bootstrap(
    context: Context, clusters: Ints, replicates: int, rng: Seed, n_jobs: int | None, progress: bool
) -> Record:
    record, replicates = context.record, checked_replicates(replicates)
    open_now = Inverses(*context.at_optimum(), record.all_sp).open.shape[1]
    plain = context.likelihood.resampled(np.ones(len(clusters), dtype=np.intp))
    job = _Job(plain, record.settings, record.theta, clusters, open_now)
    seeds = random_generator(rng).integers(2**63, size=replicates).tolist()
    tasks = (
        joblib.delayed(_run)(job, seeds[first : first + _REFITS_PER_TASK])
        for first in range(0, replicates, _REFITS_PER_TASK)
    )
    outcomes = []
    with progress_bar(progress, "Bootstrap", "refits", replicates) as bar:
        for some in joblib.Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            outcomes += some
            bar.update(len(some))

    failures = tuple(outcome for outcome in outcomes if isinstance(outcome, str))
    kept = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    reasons = "; ".join(f"{count}: {reason}" for reason, count in Counter(failures).items())
    report = f"{len(failures)} of {replicates} bootstrap refits failed ({reasons})."
    if len(kept) < 2:
        raise ModelError(f"{report} Try a larger max_iter or a simpler model.")
    if failures:
        warn(
            f"{report} The intervals rest on the others, and may be too narrow.", ConvergenceWarning
        )
    theta, unidentified = np.column_stack([own for own, _ in kept]), sum(o for _, o in kept)
    if unidentified:
        warn(
            f"In {counted(unidentified, 'bootstrap refit')} the resample left some effect "
            "unidentified. They are kept, so limits for rare moves or levels are rough.",
            IdentifiabilityWarning,
        )
    resampling = Resampling(theta, failures, unidentified)
    return replace(record, cov=np.atleast_2d(np.cov(theta)), resampling=resampling)
