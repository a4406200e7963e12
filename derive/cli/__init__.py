"""Arguments, files and terminal output."""
