"""The earlier names of modules that have moved, for old scripts and pickles."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NEW_NAMES = {
    "arguments": "options.checks",
    "convergence": "options.convergence",
    "exceptions": "options.exceptions",
    "loading": "either.loading",
    "method": "options.method",
    "saving": "estimator.saving",
    "sizing": "either.sizing",
    "survey": "either",
    "survey.box": "power.catalog",
    "survey.cache": "catalogs.cache",
    "survey.correlation": "correlation.algorithm",
    "survey.file_catalogs": "catalogs.nbodykit_files",
    "survey.landy_szalay": "correlation.wedges",
    "survey.memory": "either.sizing",
    "survey.notices": "options.exceptions",
    "survey.power": "power.algorithm",
}


class MovedModules(MetaPathFinder, Loader):
    """Lets Python import a module under its old name. Nothing is imported until then."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and old in _NEW_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        new = _NEW_NAMES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"{__package__}.{new}")
