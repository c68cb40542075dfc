"""What runs the loop: the kernel compiler, or XLA."""
