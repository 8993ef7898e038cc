"""The command's entry point."""

from __future__ import annotations

from typing import Sequence

from .options import MEASUREMENTS, parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments ``argv``, and return its exit status."""
    args = parser().parse_args(argv)
    # Imported here, so that only a measurement starts MPI.
    if args.command in MEASUREMENTS:
        from .batch import run
    else:
        from .reports import run
    return run(args)
