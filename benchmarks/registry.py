"""Time and memory of fits to a whole registry, from Parquet files.

python benchmarks/registry.py [repeated continuous workers frailty] [--scale 1] [--folder /tmp]

Each fit to files runs in a new process, whose peak memory includes R. That needs Linux. The files
and the fit's own temporary ones take up to 20 GB.
"""

import argparse
import json
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from speed import report, timed
from workloads import ILLNESS_DEATH, frail_cohort, frail_model, panel

import pymsmgam as pm

COLUMNS = {"subject": "id", "time": "age", "state": "state"}
MODEL = pm.Model(dict.fromkeys(ILLNESS_DEATH, "s(age, bs='cr') + sex + education + region"))
PER_FILE, VISITS, SEX_EFFECT = 100_000, 5, 0.3


def people(number, whole_years):
    """One file: five visits about a year apart, or fewer for those who die."""
    rng = np.random.default_rng([number, whole_years])
    levels = {"sex": ["f", "m"], "education": ["low", "middle", "high"], "region": list("NESW")}
    codes = {name: rng.integers(len(x), size=PER_FILE) for name, x in levels.items()}
    gaps = np.ones((PER_FILE, VISITS)) if whole_years else rng.uniform(0.7, 1.3, (PER_FILE, VISITS))
    start = rng.integers(40, 80, PER_FILE) if whole_years else rng.uniform(40, 80, PER_FILE)
    age, state = start[:, None] + gaps.cumsum(axis=1), np.ones((PER_FILE, VISITS), dtype=np.int8)
    for k in range(1, VISITS):  # the rates are held at the middle of each interval
        older, gap = (age[:, k] - gaps[:, k] / 2 - 60) / 10, gaps[:, k]
        onset = 0.03 * np.exp(0.6 * older - 0.1 * older**2 + SEX_EFFECT * codes["sex"])
        death = 0.008 * np.exp(0.9 * older - 0.1 * codes["education"])
        well, ill = np.exp(-(onset + death) * gap), np.exp(-2 * death * gap)
        to_ill = onset * (ill - well) / (onset - death)
        draw, before = rng.random(PER_FILE), state[:, k - 1]
        from_well = 1 + (draw > well) + (draw > well + to_ill)
        state[:, k] = np.select([before == 1, before == 2], [from_well, 2 + (draw > ill)], 3)
    seen = np.column_stack([np.ones(PER_FILE, dtype=bool), state[:, :-1] < 3])
    who = np.nonzero(seen)[0]
    factors = {name: pd.Categorical.from_codes(codes[name][who], x) for name, x in levels.items()}
    rows = {"id": who + number * PER_FILE, "age": age[seen], "state": state[seen]}
    return pd.DataFrame(rows | factors)


def written(folder, files, whole_years):
    (folder := Path(folder) / f"{files}-{whole_years}").mkdir(exist_ok=True)
    for number in range(files):
        people(number, whole_years).to_parquet(folder / f"{number:03}.parquet")
    return folder


def apart(work, folder):
    """What `measured` finds, in a process of its own."""
    return json.loads(subprocess.check_output([sys.executable, __file__, "--one", work, folder]))


def measured(work, folder):
    MODEL.fit(pm.PanelData(people(0, True)[:5000], **COLUMNS), progress=False)  # R starts
    start, found = time.perf_counter(), {}
    if work == "sort":
        pd.read_parquet(folder).sort_values(["id", "age"])
    else:
        fit = MODEL.fit(pm.PanelData.from_parquet(folder, **COLUMNS), preset=work, progress=False)
        effect = fit.coefficients().query("transition == '1-2' and term == 'sexm'").iloc[0]
        assert fit.converged
        assert abs(effect["estimate"] - SEX_EFFECT) < 5 * effect["se"]
        found["intervals"] = fit._record.totals.intervals
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return found | {"seconds": time.perf_counter() - start, "GB": peak}


def described(fit):
    return f"{fit['intervals']:,} intervals: {fit['seconds']:.1f} s, {fit['GB']:.2f} GB"


def repeated(folder, scale):
    files = written(folder, round(130 * scale), True)
    fit, sort = apart("accurate", files), apart("sort", files)
    ratio = fit["seconds"] / sort["seconds"]
    figure = f"{described(fit)}; {ratio:.1f} times reading and sorting"
    report("ages in whole years", figure, "2 GB, 3 times", fit["GB"] <= 2 and ratio <= 3)


def continuous(folder, scale):
    both = [written(folder, round(count * scale), False) for count in (3, 30)]
    for preset in ("paper", "accurate"):
        small, large = (apart(preset, files) for files in both)
        ratio = large["seconds"] / small["seconds"]
        figure = f"{described(large)}; {ratio:.1f} times {described(small)}"
        met = large["GB"] <= 2 and ratio <= 11
        report(f"continuous ages, {preset}", figure, "2 GB, 11 times", met)


def workers(folder, scale):
    from distributed import Client, LocalCluster

    data = pm.PanelData.from_parquet(written(folder, round(30 * scale), False), **COLUMNS)
    warm = pm.PanelData.from_parquet(written(folder, 2, True), **COLUMNS)
    seconds, options = [], {"threads_per_worker": 1, "host": "127.0.0.1", "memory_limit": 0}
    for count in (1, 2):
        with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
            MODEL.fit(warm, client=client, progress=False)  # the workers import the package
            sizes, gather = [], client.gather

            def recording(futures, sizes=sizes, gather=gather):
                answers = gather(futures)
                sizes.append(len(pickle.dumps(answers)) / max(len(answers), 1))
                return answers

            client.gather = recording
            taken, fit = timed(lambda: MODEL.fit(data, client=client, progress=False), 1)
            seconds.append(taken)
            del client.gather
            empty = timed(lambda: client.gather(client.map(abs, range(400), pure=False)), 3)[0]
    ratio = seconds[0] / seconds[1]
    figure = f"{seconds[0]:.1f} s and {seconds[1]:.1f} s; {ratio:.2f} times"
    report("one worker and two", figure, "1.7 times", ratio >= 1.7)
    print(
        f"{fit._record.totals.intervals:,} intervals and {len(fit.params)} coefficients: "
        f"{len(sizes)} rounds; from each shard, a median of {np.median(sizes):,.0f} bytes and at "
        f"most {max(sizes):,.0f}; {empty / 0.4:.1f} ms for a task that does nothing"
    )


def frailty(_folder, scale):
    data = panel(frail_cohort(round(50_000 * scale)), 3)
    plain, frail = (
        timed(
            lambda x=x: frail_model("", subjects=x).fit(data, preset="accurate", progress=False), 1
        )[0]
        for x in (None, pm.Frailty([(1, 2)]))
    )
    figure = f"{frail:.0f} s; {frail / plain:.1f} times the model without it"
    report("a frailty", figure, "12 times", frail <= 12 * plain)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (repeated, continuous, workers, frailty)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--scale", type=float, default=1, help="of the sizes of the data")
    parser.add_argument("--folder", help="where the files are written, and then removed")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measured(*arguments.one)))
    for name in () if arguments.one else arguments.parts:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            parts[name](folder, arguments.scale)
