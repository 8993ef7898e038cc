"""The names under which pickles from release 0.1 know our classes."""

import sys
from importlib import import_module

_MOVED = {
    "box": "power.catalog",
    "cache": "catalogs.cache",
    "correlation": "correlation.algorithm",
    "file_catalogs": "catalogs.nbodykit_files",
    "landy_szalay": "correlation.wedges",
    "memory": "sizing",
    "notices": "exceptions",
    "power": "power.algorithm",
}

for _old, _new in _MOVED.items():
    _module = import_module(f"beyondyamamoto.{_new}")
    sys.modules[f"{__name__}.{_old}"] = _module
    globals()[_old] = _module
