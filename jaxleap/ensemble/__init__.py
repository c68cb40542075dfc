"""`simulate`: from a call's arguments to the loop's inputs, and from its outputs to a result."""
