"""The flags about files, columns and cosmology, handed to the library's readers."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields
from typing import Any

from nbodykit import cosmology

from ..catalogs.file_options import FileOptions
from ..catalogs.survey_files import SurveyFiles
from ..grids.collective import Comm
from ..options.checks import non_negative, positive

_OMEGA_M_RANGE = (0.06, 1)  # Planck15's baryons and neutrinos make up the least


def fiducial_cosmology(args: Namespace) -> Any:
    """The cosmology that ``args`` names."""
    if args.omega_m is None:
        return getattr(cosmology, args.cosmology or "Planck15")
    least, most = _OMEGA_M_RANGE
    if not least <= args.omega_m <= most:
        raise ValueError(f"--omega-m {args.omega_m} must lie between {least} and {most}")
    return cosmology.Planck15.match(Omega0_m=args.omega_m)


def file_options(args: Namespace, with_nbar: bool) -> FileOptions:
    """The columns that ``args`` names. ``with_nbar`` says whether n(z) is one of them."""
    given = {field.name for field in fields(FileOptions)} & vars(args).keys()
    return FileOptions(with_nbar=with_nbar, **{name: getattr(args, name) for name in given})


def survey_files(args: Namespace, needs_nbar: bool, comm: Comm) -> SurveyFiles:
    """A reader for one tracer.

    Parameters
    ----------
    args : Namespace
        The flags.
    needs_nbar : bool
        Whether the statistic needs n(z), beside any FKP weights.
    comm : MPI.Comm
        The ranks that share a mock.
    """
    if args.p0 is not None:
        non_negative("P0", args.p0)
    if args.area is not None:
        positive("area", args.area)
    needs_nbar = needs_nbar or args.p0 is not None
    options = file_options(args, with_nbar=needs_nbar and not (args.area or args.nbar_table))
    table = args.nbar_table if needs_nbar else None
    return SurveyFiles(options, fiducial_cosmology(args), comm, args.p0, table)
