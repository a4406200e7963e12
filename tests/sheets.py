"""Gets a sheet of formulas as the data that `derive show --json` prints."""

import json


def shown(run, *arguments):
    status, output, error = run("show", *arguments, "--json")
    assert status == 0, error
    return json.loads(output)


def as_data(sheet):
    """Return a sheet of the library as the command prints it."""
    from derive.report.sheet_formats import as_data

    return as_data(sheet._solution, sheet._sheet)
