"""Memory limits, threads, and more ranks than planes."""

import numpy as np
import pytest
from surveys import COSMO, WORLD, assert_close, cone, fkp, sky

import beyondyamamoto as by
from beyondyamamoto.mesh import stream
from beyondyamamoto.mesh.stream import KzShares, Stream
from beyondyamamoto.parallel import machine, memory


@pytest.mark.parametrize(
    "groups, limit",
    [
        ("0::/job/step/task", "job/memory.max"),
        ("5:cpu:/x\n4:memory:/slurm/job\n0::/", "memory/slurm/job/memory.limit_in_bytes"),
        ("4:memory:/docker/outside", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limits_of_both_kinds_of_control_group(tmp_path, groups, limit):
    for name, text in {"proc/self/cgroup": groups, f"sys/fs/cgroup/{limit}": "1000\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert machine.machine_memory(tmp_path) == 1000


def test_the_guard_counts_every_group_on_a_machine(mpirun):
    program = """if True:
        from mpi4py import MPI
        from beyondyamamoto.parallel import memory, machine
        most = 0.6 * machine.machine_memory()
        alone = memory.fits_in_memory(MPI.COMM_SELF, most)
        machine.count_whole_job()
        print((alone, memory.fits_in_memory(MPI.COMM_SELF, most), machine.launched_tasks()))"""
    assert mpirun(2, "-c", program).count("(True, False, 2)") == 2


def test_a_batch_script_is_not_taken_for_a_lone_task(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "128")
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert machine.lone_task_message() is None
    monkeypatch.setenv("SLURM_PROCID", "3")
    assert "started 128 tasks" in machine.lone_task_message() and machine.thread_count() == 1


def test_a_shell_from_srun_is_not_taken_for_a_lone_task(monkeypatch):
    shell = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "40001"}
    for name, value in {**shell, "PMI_SIZE": "4", "PMI_JOBID": "7.0"}.items():
        monkeypatch.setenv(name, value)
    assert machine.lone_task_message() is None
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")  # another MPI's mpirun, started in that shell
    assert "started 2 tasks" in machine.lone_task_message()


@pytest.mark.parametrize("count, ranks, idle", [(33, 16, 0), (4, 16, 0), (5, 16, 1), (9, 16, 7)])
def test_every_kz_is_shared_out_once_among_its_ranks(count, ranks, idle):
    shares = KzShares(count, ranks)
    by_rank = [shares.of(rank) for rank in range(ranks)]
    assert np.bincount(np.concatenate(by_rank)).tolist() == [shares.sharing] * count
    assert [len(kz) for kz in by_rank].count(0) == idle and max(map(len, by_rank)) == shares.most


@pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")
def test_a_correlation_function_that_is_short_of_memory_takes_more_passes(monkeypatch):
    sets = [sky(cone(seed, count, 200, 300, 60)) for seed, count in enumerate([300, 3000])]
    monkeypatch.setattr(stream, "_SMALL_BYTES", 1)
    calls = []
    along_z = Stream._along_z
    monkeypatch.setattr(Stream, "_along_z", lambda *args: calls.append(1) or along_z(*args))

    def measure():
        calls.clear()
        result = by.PairwiseFFT2PCF("1d", *sets, [60, 80], COSMO, cellsize=15, norm=1)
        return result.poles["corr_2"], len(calls)

    expected, usual = measure()
    monkeypatch.setattr(memory, "machine_memory", lambda: 2e8)  # which Python alone fills
    found, more = measure()
    assert more > 2 * usual
    assert_close(found, expected, 1e-8)


@pytest.mark.filterwarnings("ignore::beyondyamamoto.AccuracyWarning")
def test_threads_change_no_number(monkeypatch):
    data, randoms = cone(0, 2000, 200, 300, 60), cone(1, 70000, 200, 300, 60)

    def measure():
        mesh = fkp(data, randoms, WORLD).to_mesh(Nmesh=24, resampler="tsc", interlaced=True)
        both = [by.PairwiseFFTPower(mesh, [2], dk=0.05, order=n, norm=1) for n in (1, "exact")]
        xi = by.PairwiseFFT2PCF(
            "1d", sky(data), sky(randoms), [1, 4, 48, 60], COSMO, cellsize=12, count_below=2
        )
        return [power.poles["power_2"] for power in both] + [xi.poles["corr_2"]]

    monkeypatch.setattr(machine, "allowed_cores", lambda: 3)
    results = []
    for count in (1, 3):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        assert machine.thread_count() == count
        results.append(measure())
    for alone, shared in zip(*results):
        assert np.isfinite(alone).all()
        assert_close(shared, alone, 1e-8)
