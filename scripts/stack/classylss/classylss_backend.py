"""pip's hook for building classylss."""

import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import sources  # noqa: E402

build_wheel = partial(sources.build_wheel, "classylss")
