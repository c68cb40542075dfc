"""Helpers for arrays, rounding and traced programs. They know nothing of chemistry."""
