"""Running simulation studies so that they resume, and reporting their Monte Carlo errors.

Each sample's result is kept in build/studies as soon as it is known. It is used again for as long
as the package and the script are unchanged. ``--jobs`` sets the number of workers.
"""

import argparse
import hashlib
import inspect
import pickle
import warnings
from functools import cache
from pathlib import Path

import joblib
import numpy as np

import pymsmgam as pm

FOLDER = Path(__file__).parent.parent / "build" / "studies"


@cache
def _version(script):
    sources = [*sorted(Path(pm.__file__).parent.rglob("*.py")), Path(script)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _quietly(work, case):
    warnings.simplefilter("ignore")
    return case, work(*case)


def run(work, cases):
    """``work(*case)`` for each case, which must be a tuple of numbers and text."""
    folder = FOLDER / f"{work.__name__}-{_version(inspect.getfile(work))}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = {case: folder / f"{joblib.hash(repr(case))}.pickle" for case in cases}
    tasks = (joblib.delayed(_quietly)(work, case) for case in cases if not paths[case].exists())
    for case, result in joblib.Parallel(return_as="generator")(tasks):
        (partial := folder / "partial").write_bytes(pickle.dumps(result))
        partial.replace(paths[case])
    return [pickle.loads(paths[case].read_bytes()) for case in cases]


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def percent(values):
    """A mean over samples, with its Monte Carlo standard error."""
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.1%} ({100 * values.std(ddof=1) / np.sqrt(len(values)):.1f})"


def is_nominal(covered):
    return bool((np.abs(np.mean(covered, axis=0) - 0.95) <= 0.03 + 1e-9).all())


def main(description, parts):
    """Run the parts named on the command line, or all. Each takes the number of samples."""
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    with joblib.parallel_config(n_jobs=arguments.jobs):
        for part in arguments.parts:
            parts[part](arguments.samples)
