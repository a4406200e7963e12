"""The bare formulas of a sheet, with no checks around them: as one function in some language, or as a workbook."""
