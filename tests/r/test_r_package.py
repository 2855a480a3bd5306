"""The R package: its own tests under R CMD check, and an installation as a new user makes it."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT, code_blocks

import pymsmgam as pm


def run(folder, *command):
    environment = {name: x for name, x in os.environ.items() if not name.startswith("R_")}
    environment |= {
        "MSMGAM_PYTHON": sys.executable,
        "_R_CHECK_FORCE_SUGGESTS_": "true",
        "_R_CHECK_CRAN_INCOMING_REMOTE_": "false",
        "_R_CHECK_SYSTEM_CLOCK_": "false",
        "LC_ALL": "C.UTF-8",
    }
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.monte_carlo
def test_r_cmd_check_finds_nothing(tmp_path):
    """The build runs the vignettes, and the next test the package's own tests."""
    run(tmp_path, "R", "CMD", "build", ROOT / "msmgam")
    # With no repositories, the check asks the network for nothing.
    (tmp_path / ".Rprofile").write_text("options(repos = character())\n")
    options = "--as-cran", "--no-manual", "--no-tests", "--no-vignettes"
    said = run(tmp_path, "R", "CMD", "check", *options, f"msmgam_{pm.__version__}.tar.gz")
    assert "checking examples ..." in said
    assert "WARNING" not in said, said


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    run(folder, "R", "CMD", "INSTALL", "--no-docs", "--no-test-load", "-l", ".", ROOT / "msmgam")
    return folder


@pytest.mark.monte_carlo
@pytest.mark.parametrize("files", ["arguments|extractors|help", "^(?!arguments|extractors|help)"])
def test_the_packages_own_tests_pass(library, tmp_path, files):
    shutil.copytree(ROOT / "msmgam/tests/testthat", tmp_path / "tests")
    (tmp_path / "run.R").write_text(f"""
        .libPaths("{library}")
        testthat::test_dir("tests", "{files}", perl = TRUE, reporter = "check",
                           package = "msmgam", load_package = "installed")
    """)
    said = run(tmp_path, "Rscript", "run.R")
    assert "FAIL 0 | WARN 0 | SKIP 0" in said, said


def test_it_installs_from_git_and_runs_the_readme(tmp_path):
    shutil.copytree(ROOT / "msmgam", tmp_path / "repository/msmgam")
    (tmp_path / "library").mkdir()
    for step in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m all"):
        run(tmp_path / "repository", "git", *step.split())
    script = f"""
        .libPaths("library")
        remotes::install_git("file://{tmp_path}/repository", subdir = "msmgam", git = "external",
                             dependencies = FALSE, upgrade = "never", repos = character())
        options(warn = 2)
        {code_blocks("README.md", "r")[0]}
        cat(msmgam:::own_source())
    """
    (tmp_path / "example.R").write_text(script)
    said = run(tmp_path, "Rscript", "example.R")
    assert "preset 'accurate'" in said
    assert f"git+file://{tmp_path}/repository@" in said


@pytest.mark.monte_carlo
def test_the_backend_installs_from_nothing_and_says_how_far_it_is(tmp_path):
    """It downloads pymsmgam's dependencies, from wherever pip is set to find them."""
    (tmp_path / "library").mkdir()
    run(tmp_path, "R", "CMD", "INSTALL", "--no-byte-compile", "--library=library", ROOT / "msmgam")
    (tmp_path / "example.R").write_text(f"""
        .libPaths("library")
        Sys.unsetenv("MSMGAM_PYTHON")
        Sys.setenv(R_USER_DATA_DIR = file.path(getwd(), "user"))
        sink(stdout(), type = "message")
        python <- msmgam::install_backend("{ROOT}", python = "{sys.executable}")
        stopifnot(startsWith(python, getwd()), python == msmgam:::find_python())
        print(msmgam::msmgam(state ~ months, subject = ptnum, data = msm::psor,
                             qmatrix = rbind(cbind(0, diag(3)), 0)))
    """)
    said = run(tmp_path, "Rscript", "example.R")
    marks = ["1/3", "2/3", "Collecting", "3/3", "The backend is ready", "converged"]
    assert sorted(marks, key=said.index) == marks
