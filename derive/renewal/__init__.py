"""The renewal equations, their elimination, limits and measures."""
