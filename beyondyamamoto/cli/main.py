"""The command's entry point."""

from __future__ import annotations

from importlib import import_module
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
    with spelled(Flags(args.command)):
        return import_module(f".{module}", __package__).run(args)
