"""Operators. A backend that evaluates `Polynomial.terms` meets the two kinds of factor named here."""

from hgcore.algebra._factors import LinearForm, OneBody

__all__ = ["LinearForm", "OneBody"]
