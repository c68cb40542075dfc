"""Linearly implicit leaps, for stiff models. Start with `scheme.py`."""
