"""msm's data sets, loaded from the installed R package."""

import pandas as pd

from pymsmgam import rbridge

__all__ = ["cav_illness_death", "load"]


def load(name: str) -> pd.DataFrame:
    """Load one of msm's data sets, or one of R's survival package.

    Parameters
    ----------
    name : str
        For example ``"cav"``, ``"psor"``, ``"bos"``, ``"aneur"`` or ``"fev"``; or
        ``"survival::mgus2"``.

    Returns
    -------
    DataFrame
        With factors as categoricals, and NA as missing.
    """
    return rbridge.dataset(str(name))


def cav_illness_death() -> pd.DataFrame:
    """The heart transplant data as Machado, van den Hout and Marra analyse them.

    From msm's ``cav``: patients with a known diagnosis, over their first 15 years, in the worst
    state seen so far.

    Returns
    -------
    DataFrame
        2,803 rows of 614 patients: ``PTNUM``; ``years`` since transplant; ``state`` (1 healthy,
        2 vasculopathy, 3 dead); donor age ``dage``; and ``ihd``, 1 for ischaemic heart disease.
    """
    cav = load("cav")
    cav = cav[cav["pdiag"].notna() & (cav["years"] <= 15)].reset_index(drop=True)
    state = cav["statemax"].map({1: 1, 2: 2, 3: 2, 4: 3})
    return cav[["PTNUM", "years"]].assign(
        state=state, dage=cav["dage"], ihd=(cav["pdiag"] == "IHD").astype(int)
    )
