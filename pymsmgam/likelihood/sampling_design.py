"""Reading clusters and strata from the data."""

from typing import Any

import numpy as np

from pymsmgam._types import Ints, Label
from pymsmgam.data.columns import changes, coded, column_of
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.data.suspicions import check_spellings
from pymsmgam.errors import DataError, listing
from pymsmgam.inference.clusters import Clusters
from pymsmgam.likelihood.replicate_weights import Replicates


def clusters_of(
    data: PanelData,
    rows: Rows,
    cluster: str | None,
    strata: str | None = None,
    replicates: dict[str, Any] | None = None,
) -> Clusters | None:
    """The clusters of the subjects in ``rows``. A label need only be unique within its stratum.

    The design is that of all the data. A cluster whose members have weight zero, or no usable row,
    was sampled all the same, and counts with a total of zero.
    """
    if replicates is not None:
        return Replicates(**replicates)._read(data, rows)
    if cluster is None:
        return None
    by_row = codes_by_row(data, rows, cluster, "cluster")[0]
    stratum, labels = (
        (0 * by_row, ()) if strata is None else codes_by_row(data, rows, strata, "strata")
    )
    sampled = data._rows.source[(np.minimum(by_row, stratum) >= 0)[data._rows.source]]
    width = by_row.max() + 1
    keys = stratum * width + by_row
    units = np.unique(keys[sampled])
    codes = np.searchsorted(units, keys[rows.source[rows.first]])
    if strata is None:
        used, among_used = np.unique(codes, return_inverse=True)
        if len(used) == 1:
            raise DataError(
                f"The column {cluster!r} makes only one cluster. Cluster by a finer column."
            )
        if cluster == data._subject or (len(used) == rows.enrolment.sum() and not rows.counts):
            return Clusters.of_subjects(
                among_used, rows.weight[rows.first] if rows.counts else None
            )
        return Clusters(codes, len(units))
    if rows.counts and cluster == data._subject:
        raise DataError("With frequency weights, strata= needs cluster=. Or write the rows out.")
    of_unit = units // width
    # A stratum without a subject of the analysis adds nothing, however many clusters it has.
    kept = np.isin(of_unit, of_unit[codes])
    codes, of_unit = (np.cumsum(kept) - 1)[codes], of_unit[kept]
    if lonely := [labels[h] for h in np.flatnonzero(np.bincount(of_unit) == 1)]:
        raise DataError(
            f"The stratum {listing(lonely)} of {strata!r} has only one cluster, so its variance "
            "cannot be estimated. Split that cluster if it was certain to be sampled. Otherwise "
            "first give every cluster a label that no other stratum uses, such as "
            f"frame[{strata!r}].astype(str) + '/' + frame[{cluster!r}].astype(str), and then merge "
            "the stratum with a similar one."
        )
    return Clusters(codes, len(of_unit), np.unique(of_unit, return_inverse=True)[1])


def codes_by_row(
    data: PanelData, rows: Rows, name: str, role: str
) -> tuple[Ints, tuple[Label, ...]]:
    """A code for each row of the frame; -1 where it is missing, which ``rows`` may not be."""
    if name == data._subject:
        codes = np.full(len(data._frame), -1, dtype=np.int64)
        codes[data._rows.source] = data._rows.person
        return codes, data._rows.persons
    codes, labels = coded(column_of(data._frame, name, f"{role}="))
    one, several = ("cluster", "clusters") if role == "cluster" else ("stratum", "strata")
    check_spellings(labels, name, several)
    used = codes[rows.source]
    if (split := (used < 0) | (~rows.enrolment & changes(used))).any():
        raise DataError(
            f"The column {name!r} must put each subject in one {one}, but is missing or changes "
            f"for {rows.named(split)}."
        )
    return codes.astype(np.int64), labels
