"""The flags about files, columns and cosmology, handed to the library's readers."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any, Sequence

from nbodykit import cosmology

from ..arguments import non_negative, positive
from ..catalogs.files import FileOptions
from ..catalogs.survey_files import SurveyFiles
from ..grids.collective import Comm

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


def open_survey(
    args: Namespace, randoms: Sequence[Path], needs_nbar: bool, comm: Comm
) -> SurveyFiles:
    """Read the randoms.

    Parameters
    ----------
    args : Namespace
        The flags.
    randoms : sequence of Path
        The files.
    needs_nbar : bool
        Whether the statistic needs n(z), beside any FKP weights.
    comm : MPI.Comm
        The ranks that share a mock.
    """
    if args.p0 is not None:
        non_negative("--p0", args.p0)
    if args.area is not None:
        positive("--area", args.area)
    needs_nbar = needs_nbar or args.p0 is not None
    options = file_options(args, with_nbar=needs_nbar and not args.area)
    area = args.area if needs_nbar else None
    return SurveyFiles(randoms, options, fiducial_cosmology(args), comm, P0=args.p0, area=area)
