"""Running the loop: on threads with compiled programs, or inside a caller's trace."""
