"""Formulas: their trees, their text, their values and their bounds."""
