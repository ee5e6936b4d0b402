"""Formulas: their terms, variables, splines and design columns."""
