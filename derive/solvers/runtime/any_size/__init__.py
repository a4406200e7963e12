"""The routines that generated Python calls where a size is an argument."""
