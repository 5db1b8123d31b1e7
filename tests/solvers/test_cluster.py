import json
import os
import signal
import subprocess
import sys

import distributed
import numpy as np
import pytest

import hgcore as hg
from hgcore.hermite._assembly import Assembler
from hgcore.problems.dynamics._engine import Schedule
from hgcore.solvers._cluster import ClusterMatrix
from support.operators import EXAMPLES, chain

BASIS = hg.HermiteBasis(6, 7)


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


def after_products(monkeypatch, count, action):
    product, calls = ClusterMatrix.__matmul__, []

    def counted(self, vectors):
        calls.append(1)
        if len(calls) == count:
            action()
        return product(self, vectors)

    monkeypatch.setattr(ClusterMatrix, "__matmul__", counted)
    return calls


def test_levels_agree_and_no_process_holds_the_whole_matrix(cluster, monkeypatch):
    alone, held, rows, local = hg.eigenstates(chain(6), BASIS, 3), {}, Assembler.rows, []

    def rows_held(dask_worker):
        return sum(block.shape[0] for key, block in dask_worker.data.items() if key.startswith("assemble_block"))

    def recorded(self, first, last):
        local.append((result := rows(self, first, last)).nnz)
        return result

    entries = hg.galerkin(chain(6), BASIS).nnz
    monkeypatch.setattr(Assembler, "rows", recorded)
    after_products(monkeypatch, 3, lambda: held.update(cluster.run(rows_held)))
    assert np.allclose(hg.eigenstates(chain(6), BASIS, 3, client=cluster).values, alone.values, rtol=0, atol=1e-11)
    assert sum(held.values()) == BASIS.dimension
    assert max(held.values()) < 0.51 * BASIS.dimension
    assert max(local) < entries / 2


def test_the_time_stepper_uses_the_cluster(cluster, monkeypatch):
    problem = hg.ODEProblem(lambda x: [x[1], -x[0] - 0.1 * x[0] ** 3], hg.Gaussian([1, 0], std=0.5), [0.02])
    problem._schedule = Schedule(np.array([0, 0.02]), np.array([1]))
    calls = after_products(monkeypatch, 0, None)
    shared, alone = (problem.solve(cutoff=27, frame="prior", client=client) for client in (cluster, None))
    assert calls
    assert np.allclose(shared.mean, alone.mean, rtol=0, atol=1e-12)


def test_many_problems_map_over_the_cluster(cluster):
    problems = [hg.load_problem(EXAMPLES / name) for name in ("mild.toml", "inverse.toml")]
    problems.append(hg.InverseProblem(lambda u: [np.exp(u[0])], [1.0], hg.Gaussian(std=0.3), hg.Gaussian(std=0.3)))
    shared, alone = (hg.solve_many(problems, cutoffs=[4, 8], client=client) for client in (cluster, None))
    assert [result.cutoff for result in shared] == [4, 8] * 3
    assert all(np.allclose(x.mean, y.mean, rtol=0, atol=1e-9) for x, y in zip(shared, alone, strict=True))


def test_the_command_takes_a_scheduler(cluster, command):
    arguments = "solve", EXAMPLES / "spectrum.toml", "--json", "--cutoff", 28
    shared, alone = (
        json.loads(command(*arguments, *more)[1]) for more in (["--scheduler", cluster.scheduler.address], [])
    )
    assert np.allclose(shared["eigenvalues"], alone["eigenvalues"], rtol=0, atol=1e-10)


def test_a_worker_killed_during_the_solve_changes_nothing(cluster, monkeypatch):
    victim = next(iter(cluster.run(os.getpid).values()))
    calls = after_products(monkeypatch, 4, lambda: os.kill(victim, signal.SIGKILL))
    found = hg.eigenstates(chain(6), BASIS, 3, client=cluster)
    assert len(calls) > 4
    assert np.allclose(found.values, hg.eigenstates(chain(6), BASIS, 3).values, rtol=0, atol=1e-11)
    cluster.wait_for_workers(2, timeout=60)
    assert victim not in cluster.run(os.getpid).values()


def test_rows_that_keep_losing_their_worker_end_in_an_error(cluster, monkeypatch):
    def kill_all():
        for pid in cluster.run(os.getpid).values():
            os.kill(pid, signal.SIGKILL)

    monkeypatch.setattr("hgcore.solvers._cluster._PLACEMENTS", 1)
    after_products(monkeypatch, 2, kill_all)
    with pytest.raises(hg.TooLargeError, match="workers were lost"):
        hg.eigenstates(chain(6), BASIS, 3, client=cluster)


@pytest.mark.slow
def test_the_command_starts_its_own_workers():
    arguments = [sys.executable, "-m", "hgcore", "solve", EXAMPLES / "spectrum.toml", "--json", "--cutoff", "28"]
    shared, alone = (json.loads(subprocess.check_output(arguments + more)) for more in (["--workers", "2"], []))
    assert np.allclose(shared["eigenvalues"], alone["eigenvalues"], rtol=0, atol=1e-10)
