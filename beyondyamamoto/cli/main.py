"""The command's entry point."""

from __future__ import annotations

import gc
from importlib import import_module
from types import ModuleType
from typing import Sequence

from ..messages import spelled
from .messages import Flags
from .options import FROM_RANDOMS, MEASUREMENTS, parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments ``argv``, and return its exit status."""
    args = parser().parse_args(argv)
    # Imported here, so that only the commands that need MPI start it.
    module = "batch" if args.command in MEASUREMENTS else "reports"
    if args.command in (*FROM_RANDOMS, "check"):
        module = args.command.replace("-", "_")
    if args.command == "angular-factors":
        module = "pair_weights"
    load = _import_for_good if argv is None else import_module
    with spelled(Flags(args.command)):
        return load(f"{__package__}.{module}").run(args)


def _import_for_good(name: str) -> ModuleType:
    """Import a module for a process that is the command's own.

    What nbodykit imports is never freed, and searching it for garbage costs each rank a second.
    """
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
