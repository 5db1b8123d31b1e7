import os
import signal
import threading
import time

import distributed
import numpy as np
import pytest

from hgcore._deadline import OutOfTimeError, deadline
from hgcore.models._joint import JointBuilder
from hgcore.models._ode import ODESolution
from hgcore.models._recording import record
from hgcore.problems.posterior._target import Target
from hgcore.solvers._matrices import using_cluster
from hgcore.solvers._spreading import mapped

PARTS = [np.full(2, k) for k in range(8)]


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


def target_of(function):
    builder = JointBuilder()
    u = builder.coordinates(2)
    builder.name("u", u, is_plain=True, has_prior=True)
    builder.add_normal(u, 1.0)
    builder.add_normal(builder.call(function, u) - 1, 0.5)
    return Target.of(builder.joint())


def test_a_slow_model_is_sent_once_runs_on_the_workers_and_gives_the_same_bits(cluster, tmp_path):
    class Slow:
        def __call__(self, u):
            value = float(u[0]) * float(u[1])
            time.sleep(0.02)
            (tmp_path / f"pid{os.getpid()}").touch()
            return value

        def __getstate__(self):
            (tmp_path / f"sent{os.getpid()}-{time.time_ns()}").touch()
            return {}

    target, points = target_of(record(Slow(), np.ones(2))), np.random.default_rng(0).normal(size=(2, 24))
    (tmp_path / f"pid{os.getpid()}").unlink()
    slopes = points[:, :4], np.full((2, 4), 1e-5)
    with using_cluster(cluster):
        shared = *target.values(points), *target.slopes(*slopes)
    assert {path.name for path in tmp_path.glob("pid*")} == {f"pid{pid}" for pid in cluster.run(os.getpid).values()}
    assert len(list(tmp_path.glob(f"sent{os.getpid()}-*"))) == 1
    # The workers hand it on among themselves, but no later call moves it again.
    copies = len(list(tmp_path.glob("sent*")))
    with using_cluster(cluster):
        target.potential(points)
    assert len(list(tmp_path.glob("sent*"))) == copies
    assert all(map(np.array_equal, shared, (*target.values(points), *target.slopes(*slopes))))


@pytest.mark.slow
def test_an_ode_gives_the_same_bits(cluster):
    target = target_of(ODESolution(record(lambda u: u[2] * np.sin(u[0]), np.ones(3)), 1, np.arange(9.0), 0))
    points = np.random.default_rng(0).normal(size=(2, 50_000))
    with using_cluster(cluster):
        shared = target.potential(points)
        assert os.getpid() not in target.in_chunks(lambda chunk: (np.array([os.getpid()]),), points)[0]
    assert np.array_equal(shared, target.potential(points))


def test_cheap_work_and_a_model_that_does_not_pickle_stay_here(cluster):
    def model():
        return os.getpid()

    def locked(lock=threading.Lock()):  # noqa: B008
        return os.getpid()

    with using_cluster(cluster):
        for function, seconds, is_here in (model, 1, False), (model, 1e-3, True), (locked, 1, True):
            found = mapped(lambda part, call=function: (call(),), PARTS, function, seconds, is_thread_safe=False)
            assert {pid == os.getpid() for (pid,) in found} == {is_here}


def test_the_deadline_ends_the_wait(cluster, tmp_path):
    def work(part):
        time.sleep(0.6)
        (tmp_path / str(part[0])).touch()
        return (part,)

    with using_cluster(cluster), deadline(0.1), pytest.raises(OutOfTimeError):
        mapped(work, PARTS, work, 5, is_thread_safe=True)
    assert len(list(tmp_path.iterdir())) < len(PARTS)


def test_a_lost_worker_changes_nothing(cluster, tmp_path):
    def work(part):
        if part[0] == 3 and not (tmp_path / "lost").exists():
            assert distributed.get_worker()
            (tmp_path / "lost").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return (part**2,)

    with using_cluster(cluster):
        found = mapped(work, PARTS, work, 5, is_thread_safe=True)
    assert (tmp_path / "lost").exists()
    assert np.array_equal(np.array(found)[:, 0], np.square(PARTS))
