"""`summarize`: running totals over an ensemble, their checkpoints, and several machines."""
