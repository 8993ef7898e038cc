"""Compiling our inner loops with numba."""

from __future__ import annotations

import logging
from functools import lru_cache
from typing import Any, Callable

import numba
from llvmlite import ir
from numba.extending import intrinsic

# Optimisations that leave NaN and infinity their IEEE meaning.
_FAST_MATH = {"contract", "nsz", "arcp"}
_instruction: Callable[[Any], Any] = intrinsic  # whose first parameter is not passed in a call
LANES = 8  # numbers that the processor adds at once


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a ``function`` on first use, and keep the machine code on disk if possible."""
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    loop = numba.njit(fastmath=_FAST_MATH, **options)(function)
    if loop is not function:  # which it is under NUMBA_DISABLE_JIT=1
        _with_disk_cache(lambda cache: cache.keep_on_disk(loop, function))
    return loop


def cache_folder() -> str | None:
    """Where compiled loops are kept, or None if every process must compile its own."""
    return _with_disk_cache(lambda cache: cache.folder())


def _with_disk_cache(action: Callable[[Any], Any]) -> Any:
    """The disk cache uses parts of numba that are not public, so a new numba may break it."""
    try:
        from . import disk_cache

        return action(disk_cache)
    except (ImportError, AttributeError, TypeError):
        _say_uncached()
        return None


@lru_cache(maxsize=None)
def _say_uncached() -> None:
    logging.getLogger("beyondyamamoto").warning(
        "Compiled loops cannot be kept on disk with numba %s, so each job spends about half a "
        "minute compiling them. The results are the same.",
        numba.__version__,
    )


@_instruction
def add_lanes(_: Any, target: Any, start: Any, factor: Any, source: Any, offset: Any) -> Any:
    """In a compiled loop, add ``factor`` times `LANES` numbers of a ``source`` to a ``target``.

    They begin at ``offset`` and at ``start`` in the two contiguous arrays. numba would take so
    short a loop one number at a time, which is several times slower.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(context.get_value_type(target.dtype), LANES)
        to, of = (
            builder.bitcast(
                builder.gep(
                    context.make_array(signature.args[n])(context, builder, arguments[n]).data,
                    [arguments[n + 1]],
                ),
                vector.as_pointer(),
            )
            for n in (0, 3)
        )
        one = builder.insert_element(vector(None), arguments[2], ir.IntType(32)(0))
        factors = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), LANES)(None))
        product = builder.fmul(factors, builder.load(of, align=1), flags=["contract"])
        builder.store(
            builder.fadd(builder.load(to, align=1), product, flags=["contract"]), to, align=1
        )

    return numba.void(target, numba.intp, target.dtype, source, numba.intp), generate


@_instruction
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """In a compiled loop, start to bring a ``place`` of a contiguous ``array`` into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        flags = [ir.IntType(32)(flag) for flag in (0, 3, 1)]  # to be read, soon, as data
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in (address, *flags)])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", fnty=kind), [address, *flags]
        )

    return numba.void(array, numba.intp), generate
