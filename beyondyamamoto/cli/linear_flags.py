"""The flags of a linear matrix, as the arguments of ``linear_matrix``."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from numpy.typing import NDArray

from ..catalogs.formula import Formula
from ..window.cosmic_theory import LinearTheory
from .messages import flag

AUTO = "auto"
_DEFAULTS = {"bias": [], "growth_rate": [AUTO], "alpha": ["0"], "growth": ["1"]}


def check_linear_flags(args: Namespace) -> None:
    """Refuse those that are nonsense, before any file is read."""
    for name in (*_DEFAULTS, "f_nl", "p"):
        if args.bias is None and getattr(args, name) is not None:
            raise ValueError(f"{flag(name)} is for a linear matrix, which needs --bias")
    for name in _DEFAULTS:
        texts = getattr(args, name) or []
        if len(texts) > 2:
            raise ValueError(f"{flag(name)} takes one value, or one for each of two tracers")
        for text in texts:
            if (text != AUTO or name == "bias") and Formula(text).columns - {"z"}:
                raise ValueError(f"{flag(name)} {text} must be a number, or arithmetic on z")
    if args.p is not None and args.f_nl is None:
        raise ValueError("--p sets the bias of --f-nl, which is not given")


def linear_arguments(args: Namespace, theories: list[LinearTheory]) -> dict[str, Any]:
    """The arguments that ``args`` gives. ``theories`` has that of each tracer."""
    ends = [theories[0], theories[-1]]
    arguments = {}
    for name, default in _DEFAULTS.items():
        texts = getattr(args, name) or default
        arguments[name] = [_value(name, *each) for each in zip([texts[0], texts[-1]], ends)]
    if args.f_nl is not None:
        p = 1.0 if args.p is None else args.p
        both = [end.local_bias(bias, args.f_nl, p) for end, bias in zip(ends, arguments["bias"])]
        arguments["scale_dependent_bias"] = [[amplitude for amplitude, _ in both], both[0][1]]
    return arguments


def _value(name: str, text: str, theory: LinearTheory) -> Any:
    if text == AUTO:
        return getattr(theory, name)
    formula = Formula(text)

    def at(r: NDArray) -> NDArray:
        return formula({"z": theory.redshift(r)}, len(r))

    return at if formula.columns else float(formula({}, 1)[0])
