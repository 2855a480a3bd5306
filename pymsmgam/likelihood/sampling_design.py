"""Reading clusters and strata from the data."""

import numpy as np

from pymsmgam._types import Ints, Label
from pymsmgam.data.columns import changes, coded, column_of
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.data.suspicions import check_spellings
from pymsmgam.errors import DataError, listing
from pymsmgam.inference.clusters import Clusters


def clusters_of(
    data: PanelData, rows: Rows, cluster: str | None, strata: str | None = None
) -> Clusters | None:
    """A cluster's label need only be unique within its stratum."""
    if cluster is None:
        return None
    codes, _ = _by_subject(data, rows, cluster, "cluster")
    if strata is None:
        if codes.max() == 0:
            raise DataError(
                f"The column {cluster!r} makes only one cluster. Cluster by a finer column."
            )
        return Clusters(codes)
    stratum, labels = _by_subject(data, rows, strata, "strata")
    (of_cluster, _), codes = np.unique([stratum, codes], axis=1, return_inverse=True)
    if lonely := [labels[h] for h in np.flatnonzero(np.bincount(of_cluster) == 1)]:
        raise DataError(
            f"The stratum {listing(lonely)} of {strata!r} has only one cluster, so its variance "
            "cannot be estimated. Merge it with a similar stratum, split its cluster if that was "
            "certain to be sampled, or leave strata= out, which errs on the wide side."
        )
    return Clusters(codes.ravel(), of_cluster)


def _by_subject(
    data: PanelData, rows: Rows, name: str, role: str
) -> tuple[Ints, tuple[Label, ...]]:
    codes, labels = coded(column_of(data._frame, name, f"{role}=").iloc[rows.source])
    one, several = ("cluster", "clusters") if role == "cluster" else ("stratum", "strata")
    if name != data._subject:
        check_spellings(labels, name, several)
    if (split := (codes < 0) | (~rows.first & changes(codes))).any():
        raise DataError(
            f"The column {name!r} must put each subject in one {one}, but is missing or changes "
            f"for {rows.named(split)}."
        )
    return codes[rows.first], labels
