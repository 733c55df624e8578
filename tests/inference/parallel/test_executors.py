import multiprocessing
import os
import threading
import time
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import spdegmrf as sg
from spdegmrf import linalg
from spdegmrf.inference.parallel import remote, workers
from spdegmrf.inference.parallel.workers import Workers, stop_if_abandoned
from tests.inference.models import _mesh, table


def fitted(**options):
    field = sg.Matern(_mesh(), coords=("x", "y"))
    options = {"family": "poisson", "terms": {"field": field}, "seed": 1, **options}
    return sg.fit("count ~ z + iid(group)", table(0), **options)


def assert_same(fit, local):
    for name in ("fixed", "hyper", "linear_predictor"):
        pd.testing.assert_frame_equal(getattr(fit, name), getattr(local, name), rtol=1e-9)


pytestmark = pytest.mark.filterwarnings("ignore::spdegmrf.errors.SpdegmrfWarning")


@pytest.fixture(scope="module")
def local():
    return fitted(threads=1)


def test_results_do_not_depend_on_the_threads(local, monkeypatch):
    monkeypatch.setattr(workers, "THREADED_WORK", 0)
    assert_same(fitted(threads=3), local)
    with ThreadPoolExecutor(2) as pool:
        assert_same(fitted(executor=pool), local)


def test_a_process_pool_gives_the_local_answer_and_counts(local):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        fit = fitted(executor=pool)
        assert_same(fit, local)
    assert fit.diagnostics.factorisations == local.diagnostics.factorisations


def test_the_model_is_sent_once(local):
    class OneWorker:
        sent = 0

        def submit(self, function, parcels, item):
            self.sent += next(iter(parcels.values())) is not None
            future = Future()
            future.set_result(function(parcels, item))
            return future

    executor = OneWorker()
    assert_same(fitted(executor=executor), local)
    assert executor.sent == 1
    remote._opened.clear()


def test_something_else_as_executor_is_refused():
    with pytest.raises(sg.InputError, match="executor= takes"):
        fitted(executor=4)


@dataclass(frozen=True)
class Fatal(sg.families.Poisson):
    """Kills the first worker process that reaches its fortieth evaluation."""

    home: int
    marker: str

    def log_likelihood(self, response, eta, params):
        os.environ["CALLS"] = str(calls := int(os.environ.get("CALLS", 0)) + 1)
        if os.getpid() != self.home and calls == 40 and not os.path.exists(self.marker):
            open(self.marker, "w").close()
            os._exit(1)
        return super().log_likelihood(response, eta, params)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    http = dict(scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"})
    with (
        distributed.LocalCluster(**options, **http) as cluster,
        distributed.Client(cluster) as made,
    ):
        yield made


def test_dask_gives_the_local_answer(client, local):
    fit = fitted(executor=client)
    assert_same(fit, local)
    rows = table(1, 150_000)
    pd.testing.assert_frame_equal(fit.predict(rows), local.predict(rows), rtol=1e-9)
    folds = [f.cross_validate(groups="area", refit=True) for f in (fit, local)]
    assert repr(folds[0]) == repr(folds[1])


def test_dask_chains_give_the_local_draws(client):
    options = dict(method="mcmc", mcmc=sg.MCMC(chains=2, draws=100, warmup=50))
    np.testing.assert_allclose(fitted(executor=client, **options).hyper, fitted(**options).hyper)


def test_dask_survives_a_worker_lost_midway(client, local, tmp_path, monkeypatch):
    monkeypatch.setenv("CALLS", "0")
    marker = tmp_path / "died"
    assert_same(fitted(executor=client, family=Fatal(os.getpid(), str(marker))), local)
    assert marker.exists()


def test_threads_stop_work_that_is_no_longer_awaited():
    running, stopped = threading.Event(), threading.Event()

    def task(_, item):
        if item == "interrupted":
            running.wait(30)
            raise KeyboardInterrupt
        running.set()
        try:
            for _ in range(3000):
                stop_if_abandoned()
                time.sleep(0.01)
        except CancelledError:
            stopped.set()

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        list(Workers(executor=pool).map(task, None, ["interrupted", "long"]))
    assert stopped.is_set()


def test_blas_has_one_thread_in_each_of_ours():
    def threads(shared, item):
        with linalg.blas_threads(1):
            return max(
                each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"
            )

    with linalg.blas_threads(2):
        assert set(Workers(2).map(threads, None, range(4))) == {1}
