"""The manual's speed figures. `python -m benchmarks.speed --help` describes the command."""
