"""Regeneration points, and the kernel from a diagram or as written."""
