"""The report as a Word file. Pandoc reads the same LaTeX into a tree, which is mended before it is written."""
