import _thread
import io
import os
import signal
import sys
import threading
import time
import traceback
from contextlib import contextmanager, nullcontext
from unittest import mock

import joblib
import numpy as np
import pytest

from knpbinary import BootstrapWarning, KNPBinary
from knpbinary._base.parallel import Pool
from knpbinary._inference import bootstrap, resampling
from knpbinary._inference.parameters import parameters_of
from knpbinary._likelihood.clusters import Clusters
from tests.support import FORMULA, PAPER, close, fit, may_be_rejected, survey


@pytest.mark.slow
def test_a_draw_is_a_refit_on_resampled_rows(data):
    formula = "y ~ v + z + d"
    res = KNPBinary.from_formula(formula, data).fit(order=0, cluster="firm")
    boot = res.bootstrap(9, interval="percentile", rng=0)
    draws, sample = (
        boot._fitted.main.draws,
        res.model._dataset.sample(Clusters.of([data.firm.to_numpy()])),
    )
    refits = []
    for number in draws.numbers:
        counts = resampling.resample(sample, draws.seed, number)
        assert counts.sum() == len(data)
        assert (data.assign(count=counts).groupby("firm")["count"].nunique() == 1).all()
        refits.append(
            KNPBinary.from_formula(formula, data.loc[data.index.repeat(counts)]).fit(order=0)
        )
    for ours, theirs in ((boot, refits), (boot.ape(), [r.ape() for r in refits])):
        values = np.array([r.params for r in theirs])
        close(ours.cov_params(), np.cov(values.T), 1e-4)
        close(ours.conf_int(0.2), np.sort(values, axis=0)[[0, -1]].T, 1e-3)
    basic = res.bootstrap(9, interval="basic", rng=0).conf_int(0.2)
    close(basic[0], 2 * res.params - boot.conf_int(0.2)[1])
    close(
        boot.get_prediction(data[:5]).se,
        np.std([r.predict(data[:5]) for r in refits], 0, ddof=1),
        0.01,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "settings", "cov_type"),
    [
        ("adaptive", dict(order=0), "nonrobust"),
        ("adaptive", dict(order=2, loss="ls"), "HC0"),
        ("paper", dict(order=0, n_components=8, radius=1.0), "HC0"),
        ("paper", dict(order=0, n_components=8, radius=1.0), "nonrobust"),
        ("paper", dict(order=2, n_components=8, radius=1.0, loss="ml"), "HC0"),
    ],
)
def test_analytic_errors_agree_with_the_bootstrap(spec, settings, cov_type):
    res = KNPBinary.from_formula(FORMULA, survey(2500), spec=spec).fit(
        cov_type=cov_type, **settings
    )
    boot = res.bootstrap(200, rng=0)
    assert boot._fitted.main.draws.interval == ("basic" if spec == "paper" else "normal")
    for errors in (
        lambda r: r.bse[:2],
        lambda r: r.ape().bse,
        lambda r: r.g_profile("a", [1.5, 4]).std_err,
    ):
        np.testing.assert_allclose(errors(boot), errors(res), rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("refit", ["basis", "tuning"])
def test_deeper_refits(fitted, refit, data):
    boot, shallow = fitted.bootstrap(20, refit=refit, rng=0), fitted.bootstrap(20, rng=0)
    ratio = boot.ape().bse / shallow.ape().bse
    assert np.all((ratio > 0.55) & (ratio < 1.8) & (ratio != 1))
    assert np.isfinite(boot.g_profile("a")).all(axis=None)
    assert boot.predict(data).equals(fitted.predict(data))


@pytest.mark.parametrize("formula", ["y ~ v + z + rare | a", "y ~ v + z | a + rare"])
def test_a_missing_category_is_counted_and_spares_the_rest(data, formula):
    data["rare"] = 0
    data.loc[[data.y.idxmax(), data.y.idxmin()], "rare"] = 1
    res = fit(data, formula)
    with pytest.warns(BootstrapWarning, match="'rare' in"):
        boot = res.bootstrap(40, rng=0)
    with pytest.warns(BootstrapWarning, match="'rare' in"):
        assert np.isfinite(boot.ape().bse).all()
    assert boot.n_failed == 0
    if "rare" in boot.params:
        draws, sample = boot._fitted.main.draws, res.model._dataset.sample()
        counts = [resampling.resample(sample, draws.seed, k) for k in draws.numbers]
        seen = [drawn[data.rare == 1].all() for drawn in counts]
        betas = np.array([parameters_of(fit).values()[1] for fit in draws.fits])
        close(boot.bse["rare"], betas[seen].std(ddof=1))
    assert boot.ape("z").bse["z"] == pytest.approx(res.ape("z").bse["z"], rel=0.4)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_failed_draws_are_counted():
    v = np.random.default_rng(0).normal(size=40)
    res = KNPBinary(np.isin(np.argsort(np.argsort(v)), [25, 35]), v).fit(order=0)
    sample = res.model._dataset.sample()
    with pytest.warns(BootstrapWarning, match="draws failed"):
        boot = res.bootstrap(60, rng=0)
    empty = sum(
        resampling.resample(sample, boot._fitted.main.draws.seed, k) @ sample.y == 0
        for k in range(60)
    )
    assert boot.n_failed >= empty > 0
    assert f"{boot.n_failed} failed" in " ".join(str(boot.summary()).split())


def numbers(data, n_jobs, nrep=60):
    res = KNPBinary.from_formula(FORMULA, data, spec="paper").fit(
        **PAPER | dict(order=[0, 2]), n_jobs=n_jobs
    )
    return np.r_[res.tuning.table.criterion, res.bootstrap(nrep, rng=0, n_jobs=n_jobs).ape().bse]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_change_the_numbers(data, backend):
    with joblib.parallel_config(backend):
        close(numbers(data, 2), numbers(data, 1), 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_dask_gives_the_same_numbers_even_if_a_worker_stops(data):
    from distributed import Client, LocalCluster

    expected = numbers(data, 1, nrep=1200)
    settings = dict(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with (
        LocalCluster(**settings) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        close(numbers(data, None, nrep=1200), expected, 1e-12)
        # Dask's memory manager may drop a copy between two tasks, and then send it again.
        client.amm.stop()
        pool = Pool(np.ones(10**5), 0, None)
        copies = set(pool.map(lambda shared, task: (os.getpid(), id(shared)), range(40)))
        assert len(copies) == len(dict(copies)) <= 2
        workers, stopped = list(cluster.scheduler.workers.values()), []
        done, pids = cluster.scheduler.n_tasks, client.run(os.getpid)

        def stop_one():
            deadline = time.monotonic() + 60
            while cluster.scheduler.n_tasks < done + 14 and time.monotonic() < deadline:
                time.sleep(0.005)
            # Stop the worker that holds the first copy of the data.
            stopped.append(max(workers, key=lambda worker: worker.nbytes).address)
            os.kill(pids[stopped[0]], signal.SIGKILL)
            stopped.append(time.monotonic())

        thread = threading.Thread(target=stop_one)
        thread.start()
        survived, finished = numbers(data, None, nrep=1200), time.monotonic()
        thread.join()
        close(survived, expected, 1e-12)
        assert stopped[1] < finished
        assert stopped[0] not in client.scheduler_info()["workers"]


@pytest.fixture
def interruptible():
    """A shell's background job inherits an ignored SIGINT."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture
def despite_a_race_in_loky(monkeypatch):
    """Stopped just after a submission, loky kills its workers and then looks for that task."""
    report = threading.excepthook

    def unless_it_is_the_race(failure):
        frames = [frame.name for frame in traceback.extract_tb(failure.exc_traceback)]
        if failure.exc_type is not KeyError or frames[-1:] != ["add_call_item_to_queue"]:
            report(failure)

    monkeypatch.setattr(threading, "excepthook", unless_it_is_the_race)


@contextmanager
def after_the_first_batch(action):
    waiting = [action]
    bar = nullcontext(lambda count: waiting and waiting.pop()())
    with mock.patch.object(bootstrap, "progress_bar", return_value=bar):
        yield


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
@pytest.mark.filterwarnings("ignore:.*tasks.*:UserWarning")
@pytest.mark.usefixtures("interruptible", "despite_a_race_in_loky")
def test_an_interrupt_leaves_the_results_usable(reference, backend):
    before, serial = reference.ape().bse, reference.bootstrap(41, rng=0).bse
    timer = threading.Timer(0.05, _thread.interrupt_main)
    with joblib.parallel_config(backend):
        with pytest.raises(KeyboardInterrupt), after_the_first_batch(timer.start):
            reference.bootstrap(20_000, n_jobs=2)
        assert reference.ape().bse.equals(before)
        close(reference.bootstrap(41, rng=0, n_jobs=2).bse, serial, 1e-12)


def test_the_sequential_backend_gives_results_as_they_come():
    done = []
    with joblib.parallel_config("sequential"):
        results = Pool(10, 100, 2).map(lambda base, k: done.append(k) or base + k, range(3))
        assert (next(results), done) == (10, [0])
        assert list(results) == [11, 12]


@pytest.mark.filterwarnings("ignore:.*tasks.*:UserWarning")
def test_an_interrupt_between_batches_stops_the_workers(reference, monkeypatch):
    started, stop = [], mock.Mock(side_effect=KeyboardInterrupt)
    monkeypatch.setattr(bootstrap, "_run", lambda *task: started.append(time.sleep(0.01)) or [])
    # A notebook keeps the last traceback, and with it the call's local variables.
    with (
        joblib.parallel_config("threading"),
        pytest.raises(KeyboardInterrupt) as _kept,
        after_the_first_batch(stop),
    ):
        reference.bootstrap(20_000, n_jobs=2)
    then = len(started)
    time.sleep(0.3)
    # joblib hands out two tasks per worker ahead of time.
    assert len(started) <= then + 4


@pytest.mark.parametrize(
    ("terminal", "patience", "progress", "shown"),
    [
        (True, 99, None, False),
        (True, 0, None, True),
        (False, 0, None, False),
        (True, 0, False, False),
        (False, 99, True, True),
    ],
)
def test_the_bar_shows_in_a_long_watched_run_or_on_request(
    reference, monkeypatch, terminal, patience, progress, shown
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("knpbinary._base.parallel._PATIENCE", patience)
    reference.bootstrap(21, progress=progress)
    assert ("/21" in stream.getvalue()) == shown


def test_a_bootstrap_needs_no_stream_for_errors(reference, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert reference.bootstrap(21, progress=True).nrep == 21


@pytest.mark.slow
@may_be_rejected
def test_frequency_weights_equal_repeated_rows_when_each_draw_is_tuned():
    data = survey(200).assign(count=np.arange(200) % 4 + 1)
    models = (
        KNPBinary.from_formula("y ~ v | a", data, freq_weights="count"),
        KNPBinary.from_formula("y ~ v | a", data.loc[data.index.repeat(data["count"])]),
    )
    close(*(m.fit().bootstrap(4, rng=0, refit="tuning").ape().bse for m in models), 1e-4)
