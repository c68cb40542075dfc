"""The loop that carries trajectories through time. Start with `reference.py`."""
