"""What embedding R could break. Most need a process of their own."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import AT, in_new_python, in_r

import pymsmgam as pm
from pymsmgam import rbridge
from pymsmgam.rbridge import startup


def test_importing_starts_neither_r_nor_matplotlib():
    code = "import sys, pymsmgam; print([m for m in ('rpy2', 'matplotlib') if m in sys.modules])"
    assert in_new_python(code) == "[]"


@pytest.mark.parametrize("environment", [{"PATH": "/nowhere"}, {"R_HOME": "/nowhere"}])
def test_missing_r_says_what_to_install(environment):
    code = """
        import pymsmgam as pm
        try:
            pm.datasets.load("cav")
        except pm.RError as error:
            print(error)
    """
    assert "apt-get install r-base-core r-cran-mgcv r-cran-msm" in in_new_python(
        code, **environment
    )


def test_a_missing_r_package_says_what_to_install():
    with pytest.raises(pm.RError, match=r"(?s)package absent is not installed.*apt-get"):
        rbridge.call("need_package", name="absent")


def test_starting_r_leaves_the_process_alone(tmp_path):
    (tmp_path / ".Rprofile").write_text("file.create('profile was run')")
    in_r(f"loaded <- 1; save(loaded, file = '{tmp_path}/.RData'); NULL")
    code = """
        import locale, os, signal
        import pymsmgam as pm

        def state():
            mode = [os.environ.get(name) for name in ("RPY2_CFFI_MODE", "LD_LIBRARY_PATH", "PAGER")]
            return locale.setlocale(locale.LC_ALL), signal.getsignal(signal.SIGINT), mode

        signal.signal(signal.SIGINT, lambda *_: print("handled"))
        before = state()
        pm.Model({(1, 2): "âge"})
        assert state() == before
        signal.raise_signal(signal.SIGINT)
        import rpy2.rinterface as r
        print(r.evalr("exists('loaded')")[0])
    """
    assert in_new_python(code, tmp_path, LC_ALL="C.UTF-8").split() == ["handled", "False"]
    assert not (tmp_path / "profile was run").exists()


def test_a_users_session_is_used_and_left_unchanged(fit):
    code = """
        import rpy2.robjects as ro
        from rpy2.robjects import pandas2ri
        ro.r('''
            s <- t <- c <- list <- log <- poly <- function(...) stop("masked")
            dage <- 1; set.seed(1)
            options(contrasts = base::c("contr.sum", "contr.poly"), OutDec = ",", warn = 2,
                na.action = "na.fail")
            state <- function() base::list(ls(globalenv(), all.names = TRUE), .Random.seed,
                search(), Sys.getlocale(), compiler::enableJIT(-1),
                options()[base::c("contrasts", "OutDec", "warn", "na.action", "digits")])
            before <- NULL; before <- state()
        ''')
        frame = ro.r('''within(subset(msm::cav, !is.na(pdiag) & years <= 15), {
            ihd <- pdiag == "IHD"
            worst <- base::c(1, 2, 2, 3)[statemax]
        })''')
        import pymsmgam as pm
        with (ro.default_converter + pandas2ri.converter).context():
            data = pm.PanelData(frame, subject="PTNUM", time="years", state="worst", exact_death=3)
            spline = "s(years, bs='cr', k=10)"
            splines = {(1, 2): spline, (1, 3): spline, (2, 3): spline}
            fit = pm.Model(splines, shared="dage + factor(ihd)").fit(data)
            pm.Model({(1, 2): "s(years, k=4)", (1, 3): "log(dage + 1)", (2, 3): "1"}).fit(data)
        print(ro.r("identical(before, state())")[0], fit.params["shared:factor(ihd)TRUE"])
    """
    unchanged, effect = in_new_python(code).split()
    assert unchanged == "True"
    assert float(effect) == pytest.approx(fit.params["shared:ihd"])


def test_ctrl_c_stops_r_and_r_survives():
    code = """
        import os, signal, threading
        from pymsmgam import rbridge
        rbridge.versions()
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        import rpy2.rinterface as r
        try:
            rbridge.call("eval", expr=r.parse("{x <- 0; repeat x <- x + 1}"))
        except KeyboardInterrupt:
            print("stopped", rbridge.call("sum", x=2.0)[0])
    """
    assert in_new_python(code) == "stopped 2.0"


def test_a_child_forked_while_r_is_busy_can_use_r():
    code = """
        import os, signal, threading, time
        from pymsmgam import rbridge
        rbridge.versions()
        threading.Thread(target=lambda: rbridge.call("Sys.sleep", time=0.5)).start()
        time.sleep(0.1)
        if (child := os.fork()) == 0:
            signal.alarm(30)
            os._exit(int(rbridge.call("sum", x=7.0)[0]))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    """
    assert in_new_python(code) == "7"


def test_threads_share_r(fit):
    def predict(time):
        return fit.intensities(time, AT, draws=0)["estimate"].tolist()

    times = np.linspace(0, 10, 40)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(predict, times)) == list(map(predict, times))


@given(arrays(st.sampled_from(["f8", "i2", "?"]), array_shapes(min_side=0, max_dims=3)))
def test_arrays_cross_whole_and_outlive_r_garbage(array):
    back = rbridge.call("identity", x=array.T[::-1])
    rbridge.call("identity", x=np.zeros(array.size))
    np.testing.assert_array_equal(back, array.T[::-1])


def test_r_columns_keep_their_types_and_missing_values():
    frame = startup.start().evalr(
        """data.frame(i = c(1L, NA), f = factor(c("b", NA), c("b", "a")), l = c(NA, TRUE),
            s = c("NA", NA), d = as.Date(c("2020-02-29", NA)))"""
    )
    found = rbridge.from_r_frame(frame)[0]
    assert found.isna().to_numpy().tolist() == [[0, 0, 1, 0, 0], [1, 1, 0, 1, 1]]
    assert found.loc[0, ["i", "f", "s", "d"]].tolist() == [1, "b", "NA", pd.Timestamp("2020-02-29")]
    assert found["f"].cat.categories.tolist() == ["b", "a"]


def test_data_sets_load_with_factors(cav4):
    assert cav4.shape == (2846, 10)
    assert (cav4["pdiag"].dtype, cav4["pdiag"].isna().sum()) == ("category", 30)
    with pytest.raises(pm.DataError, match=r"no data set 'cva'.*cav"):
        pm.datasets.load("cva")


@pytest.mark.parametrize(("version", "wanted"), [("4.2.2", "==3.6.5"), ("4.6.0", ">=3.6.7")])
def test_the_remedy_suits_the_version_of_r(tmp_path, version, wanted):
    (tmp_path / "library/base").mkdir(parents=True)
    (tmp_path / "library/base/DESCRIPTION").write_text(f"Package: base\nVersion: {version}\n")
    assert f"rpy2-rinterface{wanted}" in startup.reinstall(tmp_path)


def test_a_folder_that_holds_no_r_is_refused_before_r_can_end_the_process(monkeypatch):
    monkeypatch.setenv("R_HOME", "/usr")
    with pytest.raises(pm.RError, match="R_HOME is '/usr', which holds no R"):
        startup.r_home()


def test_a_blas_of_rs_own_is_loaded_before_r(tmp_path, monkeypatch):
    (tmp_path / "lib").mkdir()
    for name in ("libR.so", "libRblas.so"):
        (tmp_path / "lib" / name).touch()
    loaded = []
    monkeypatch.setattr(startup.ctypes, "CDLL", lambda path, mode: loaded.append(path))
    startup._load_library(tmp_path)
    assert loaded == [str(tmp_path / "lib" / name) for name in ("libRblas.so", "libR.so")]
