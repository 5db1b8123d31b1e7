"""Operators. A backend that evaluates `Polynomial.terms` meets the three kinds of factor named here."""

from hgcore.algebra._factors import LinearForm, OneBody, SiteSum

__all__ = ["LinearForm", "OneBody", "SiteSum"]
