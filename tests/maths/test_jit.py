"""The cache of compiled loops."""

import shutil
import subprocess
import sys

from beyondyamamoto.maths import jit


def test_a_change_in_a_callee_in_another_file_is_seen(tmp_path):
    package = tmp_path / "package/maths"
    package.mkdir(parents=True)
    shutil.copy(jit.__file__, package)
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
