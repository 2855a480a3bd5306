"""Fitting again from an estimate: for the bootstrap and the checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import joblib
import numpy as np

from pymsmgam._runtime import progress_bar, serial_blas
from pymsmgam._types import Floats
from pymsmgam.errors import PymsmgamError
from pymsmgam.inference.budget import MOST_EVALUATIONS, Budget
from pymsmgam.inference.coordinates import CollinearError
from pymsmgam.inference.driver import allowed_error, estimate
from pymsmgam.inference.estimate import Estimate, Stop
from pymsmgam.inference.protocol import L, Likelihood

Item = TypeVar("Item")
Result = TypeVar("Result")
RESAMPLE_SLACK = 300  # settles a refit's edf to 0.003, far within the spread between refits
_PER_TASK = 4
_NEEDS_FINER_MESH = "needs a finer mesh"


@dataclass(frozen=True)
class Refit:
    """How to refit. It holds arrays only, so it can go to a worker."""

    theta: Floats | None  # to start from
    sp: Floats  # NaN where chosen again
    criterion: str
    max_iter: int
    slack: float = 1.0  # loosens the tolerances, for one refit among many
    starts: int | None = 1
    budget: int = MOST_EVALUATIONS  # for each refit
    detached: bool = False  # its likelihoods cannot make a finer mesh

    def __call__(self, likelihood: L) -> Estimate[L]:
        start = None if self.theta is None else likelihood.coordinates.phi_of(self.theta)
        return estimate(
            likelihood,
            self.sp,
            self.criterion,
            self.max_iter,
            start,
            budget=Budget(self.budget),
            starts=self.starts,
            slack=self.slack,
        )

    def attempt(self, likelihood: Callable[[], L]) -> Estimate[L] | str:
        """An estimate that converged, or the reason why there is none."""
        try:
            refitted = self(likelihood())
        except CollinearError:
            return "some terms are collinear in these subjects"
        except (PymsmgamError, np.linalg.LinAlgError) as error:
            return str(error)
        inexact = refitted.error > allowed_error(refitted.likelihood, self.slack)
        if self.detached and (inexact or refitted.stop is Stop.INEXACT):
            return _NEEDS_FINER_MESH
        return refitted if refitted.converged else "did not converge"

    def each(
        self,
        work: Callable[["Refit", Likelihood, Item], Result | str],
        likelihood: Likelihood,
        items: Sequence[Item],
        n_jobs: int | None,
        progress: bool,
        label: str,
    ) -> list[Result | str]:
        """Some work that calls `attempt`, for each item, beginning on the fit's own mesh.

        Workers have no R, and so cannot make a finer mesh. The few refits that need one are done
        again here. That is so for any number of workers, so the results do not depend on it.
        """
        in_worker = partial(work, replace(self, detached=True), likelihood.detached())
        results = in_parallel(in_worker, items, n_jobs, progress, label)
        with serial_blas():
            return [
                work(self, likelihood, item)
                if isinstance(result, str) and result == _NEEDS_FINER_MESH
                else result
                for item, result in zip(items, results, strict=True)
            ]


def in_parallel(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    progress: bool,
    label: str,
) -> list[Result]:
    """Through joblib, in order, a few refits to each task."""
    size = int(np.clip(len(items) // _PER_TASK, 1, _PER_TASK))
    tasks = (joblib.delayed(_run)(work, items[i : i + size]) for i in range(0, len(items), size))
    results: list[Result] = []
    with progress_bar(progress, label, "refits", len(items)) as bar:
        for some in joblib.Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            results += some
            bar.update(len(some))
    return results


def _run(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    with serial_blas():
        return [work(item) for item in items]
