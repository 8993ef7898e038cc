"""The cache of compiled loops."""

import os
import shutil
import subprocess
import sys

from beyondyamamoto.maths import disk_cache, jit


def test_a_change_in_a_callee_in_another_file_is_seen(tmp_path):
    package = tmp_path / "package/maths"
    package.mkdir(parents=True)
    for module in (jit, disk_cache):
        shutil.copy(module.__file__, package)
    top = "from .jit import compiled\n"
    (package / "caller.py").write_text(
        f"{top}from .callee import g\n@compiled\ndef f(): return g()"
    )
    program = "from package.maths.caller import f; print(f(), len(f.stats.cache_hits))"
    outputs = []
    for value in (1, 1, 22):
        (package / "callee.py").write_text(f"{top}@compiled\ndef g(): return {value}")
        outputs.append(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path))
    assert outputs == [b"1 0\n", b"1 1\n", b"22 0\n"]


def one_loop(tmp_path):
    package = tmp_path / "package/maths"
    package.mkdir(parents=True)
    for module in (jit, disk_cache):
        shutil.copy(module.__file__, package)
    (package / "loop.py").write_text("from .jit import compiled\n@compiled\ndef f(): return 1")
    program = "from package.maths.loop import f; f(); print(len(f.stats.cache_misses))"
    return package, [sys.executable, "-c", program]


def test_one_of_many_processes_compiles(tmp_path):
    _, command = one_loop(tmp_path)
    jobs = [subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) for _ in range(3)]
    assert sorted(job.communicate()[0] for job in jobs) == [b"0\n", b"0\n", b"1\n"]


def test_without_a_writable_home_the_cache_is_on_this_machine(tmp_path):
    package, command = one_loop(tmp_path)
    (package / "__pycache__").touch()  # a file, so that not even root can make the folders
    blocked = str(package / "__pycache__")
    env = {**os.environ, "HOME": blocked, "XDG_CACHE_HOME": blocked, "TMPDIR": str(tmp_path)}
    env.pop("NUMBA_CACHE_DIR", None)
    outputs = [subprocess.check_output(command, cwd=tmp_path, env=env) for _ in range(2)]
    assert outputs == [b"1\n", b"0\n"] and list(tmp_path.glob("beyondyamamoto-*/*/*.nbi"))


def test_the_package_imports_without_the_compiler():
    env = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    program = "import beyondyamamoto.lab as lab; print(lab.ConvolvedFFTPower.__name__)"
    assert (
        subprocess.check_output([sys.executable, "-c", program], env=env) == b"PairwiseFFTPower\n"
    )


def test_loops_still_run_if_numbas_internals_have_moved(tmp_path):
    package, command = one_loop(tmp_path)
    source = (package / "disk_cache.py").read_text()
    assert "numba.core" in source
    (package / "disk_cache.py").write_text(source.replace("numba.core", "numba.moved"))
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert done.stdout == b"1\n" and b"cannot be kept on disk" in done.stderr
