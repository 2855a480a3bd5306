"""Refitting to subjects drawn with replacement. Workers receive arrays only, and never start R."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

import numpy as np

from pymsmgam._runtime import random_generator
from pymsmgam._sizes import MOST_REPLICATES, require_at_most
from pymsmgam._types import Floats, Seed
from pymsmgam.errors import ConvergenceWarning, IdentifiabilityWarning, ModelError, counted, warn
from pymsmgam.inference.clusters import Clusters
from pymsmgam.inference.covariance import Inverses
from pymsmgam.inference.posterior import Bootstrap, Posterior
from pymsmgam.inference.protocol import Likelihood
from pymsmgam.inference.refit import RESAMPLE_SLACK, Refit
from pymsmgam.prediction.context import Context
from pymsmgam.record.contents import Record


@dataclass(frozen=True)
class _Job:
    clusters: Clusters
    open: int  # directions that the whole data leave unidentified

    def __call__(
        self, refit: Refit, likelihood: Likelihood, seed: int
    ) -> tuple[Floats, bool] | str:
        """The estimate and whether it left more unidentified, or the reason for failure."""
        copies = self.clusters.drawn(np.random.default_rng(seed))
        resampled = partial(likelihood.resampled, copies, self.clusters.codes)
        if isinstance(refitted := refit.attempt(resampled), str):
            return refitted
        still_open = Inverses(refitted.likelihood, refitted.point, refitted.sp, "outer").open
        return refitted.theta, still_open.shape[1] > self.open


def checked_replicates(replicates: object) -> int:
    if not isinstance(replicates, Integral) or int(replicates) < 2:
        raise ModelError(f"replicates must be a whole number, at least 2, not {replicates!r}.")
    require_at_most("replicates", int(replicates), MOST_REPLICATES)
    return int(replicates)


def bootstrap(
    context: Context,
    clusters: Clusters,
    replicates: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> Record:
    record, replicates = context.record, checked_replicates(replicates)
    open_now = Inverses(*context.at_optimum(), record.all_sp, "outer").open.shape[1]
    refit = record.settings.refit(record.theta, record.settings.sp, RESAMPLE_SLACK)
    generator = random_generator(rng)
    seeds, job = generator.integers(2**63, size=replicates).tolist(), _Job(clusters, open_now)
    outcomes = refit.each(job, context.likelihood, seeds, n_jobs, progress, "Bootstrap")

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
    theta, unidentified = np.column_stack([refit for refit, _ in kept]), sum(o for _, o in kept)
    if unidentified:
        warn(
            f"In {counted(unidentified, 'bootstrap refit')} the resample left some effect "
            "unidentified. They are kept, so limits for rare moves or levels are rough.",
            IdentifiabilityWarning,
        )
    normal = Posterior(record.posterior.cov, record.posterior.root, record.posterior.levels)
    # The effect of a subject is drawn along with them, so resampling never varies it.
    if len(nested := context.likelihood.nested(clusters.codes)):
        theta[nested] = normal.draws(record.theta, len(kept), generator)[nested]
    cov = np.atleast_2d(np.cov(theta[normal.ordinary]))
    return replace(
        record, posterior=Bootstrap(cov, normal.root, normal.levels, theta, failures, unidentified)
    )
