"""From a stream of objects to a field."""

from collections.abc import Iterable
from dataclasses import replace

from numpy.typing import NDArray

from .collective import Comm
from .field import Field, Lattice
from .filters import Brush, interlace
from .paint import Canvas, support
from .tally import Summary

Chunks = Iterable[tuple[NDArray, NDArray]]  # positions and weights; every rank has the same number of chunks


def margin(brush: Brush) -> int:
    """The cells to leave around a survey, so that neither its mass nor the compensation's ripples wrap."""
    return support(brush.resampler) // 2 + 4


def paint(comm: Comm, chunks: Chunks, objects: int, lattice: Lattice, brush: Brush) -> Field:
    """The uncompensated field of about ``objects`` objects in all."""
    canvas = Canvas(lattice, comm, brush.resampler, brush.interlaced, objects)
    for position, weight in chunks:
        canvas.add(position, weight)
    slabs = canvas.finish()
    field = Field(lattice, comm, slabs[0])
    return interlace(field, slabs[1], brush.complex_mesh) if brush.interlaced else field


def bounded(field: Field, summary: Summary, brush: Brush) -> Field:
    """The field, told between which distances its objects were painted."""
    reach = max(support(brush.resampler) / 2, 0.87) * max(field.lattice.cell)
    return replace(field, inner=max(summary.near - reach, 0.0), outer=summary.far + reach)
