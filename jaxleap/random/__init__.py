"""Counter-based random streams, and samplers of fixed cost."""
