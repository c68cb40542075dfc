"""Antimony, which its own library translates to SBML."""
