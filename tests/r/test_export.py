"""Taking a fit into R, and calling the package from R."""

import io
import os
import subprocess
import sys
import sysconfig
import textwrap

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import AT, code_blocks, panel

import pymsmgam as pm


def rscript(code, folder, **environment):
    (folder / "script.R").write_text(textwrap.dedent(code))
    done = subprocess.run(
        ["Rscript", "--no-init-file", "script.R"],
        cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=200,
    )  # fmt: skip
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_plain_r_computes_the_same_intensities(cav, tmp_path):
    frame = cav.assign(group=np.array(list("abc"))[cav["PTNUM"] % 3], old=cav["dage"] > 30)
    frame["donor age"] = frame["dage"]
    formulas = {
        (1, 2): "group + s(years, by=group, k=4) + poly(dage, ihd, degree=1)",
        (1, 3): "te(years, `donor age`, k=3) + s(group, bs='re') + offset(ihd / 2)",
        (2, 3): "ns(years, 2) + (dage > 40) + `donor age`:ihd + s(log(dage + 1), bs='ps', k=5)",
    }
    fit = pm.Model(formulas, shared="old").fit(panel(frame), sp=[3.0] * 7)
    pm.r.export(fit, tmp_path / "fit.rds")
    new = frame.iloc[[5, 900, 2000]].drop(columns="years")
    new.assign(years=3.3, old=new["old"].astype(int)).to_csv(tmp_path / "new.csv", index=False)
    code = """
        source(Sys.getenv("HELPER"))
        fit <- readRDS("fit.rds")
        new <- read.csv("new.csv", check.names = FALSE)
        stopifnot(vapply(fit$smooths, inherits, NA, "mgcv.smooth"), length(fit$smooths) == 6)
        coded <- transform(new, group = factor(group, c("a", "b", "c")))
        stopifnot(ncol(mgcv::PredictMat(fit$smooths[["1-2:s(years):groupa"]], coded)) == 3)
        rates <- c(t(pymsmgam_intensities(fit, new)), pymsmgam_intensities(fit, new[1, ]))
        writeLines(sprintf("%.17g", c(rates, fit$coefficients, diag(fit$covariance))))
    """
    said = rscript(code, tmp_path, HELPER=str(pm.r.helper_path()))
    ours = fit.intensities(3.3, new, draws=0)["estimate"].to_numpy()
    expected = np.r_[ours, ours[:3], fit.params, np.diag(fit.cov)]
    assert_allclose(np.loadtxt(io.StringIO(said)), expected, rtol=1e-10)


def test_a_failed_export_leaves_nothing(fit, tmp_path):
    with pytest.raises(pm.DataError, match="folder that exists"):
        pm.r.export(fit, tmp_path / "no" / "fit.rds")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(
    sysconfig.get_config_var("LDLIBRARY").endswith(".a"),
    reason="reticulate cannot embed a Python that was built without a shared library",
)
def test_the_manuals_reticulate_example_runs(fit, tmp_path):
    (code,) = [block for block in code_blocks("docs/r.md", "r") if "reticulate" in block]
    # Dead Python objects await R's collector, which must not run without Python's global lock.
    code += """
        for (round in 1:2) {
          litter <- lapply(1:200, reticulate::tuple)
          rm(litter)
          fit <- model$fit(data)
        }
        cat("\\n", fit$loglik, p$estimate[1])
    """
    python = sys.executable
    # R's library path could put the system's libpython before this Python's own.
    library = sysconfig.get_config_var("LIBDIR")
    said = rscript(code, tmp_path, RETICULATE_PYTHON=python, R_LD_LIBRARY_PATH=library)
    expected = [fit.loglik, fit.transition_matrix(0, 5, AT).loc[1, 1]]
    assert_allclose(np.array(said.split()[-2:], dtype=float), expected, rtol=1e-6)
