"""Uses a release's frozen files as its manual says, and returns what happened as plain data.

The same code runs against the release, to record it, and against the present source. So it may use only what
every release documents.
"""

import inspect
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import derive

ENVIRONMENT = {"PYTHONPATH": os.pathsep.join([str(Path(derive.__file__).parent.parent), "."]), "PYTHONUTF8": "1"}


def models_of(release):
    return {path.relative_to(release).as_posix(): path for path in sorted(release.rglob("*.toml"))}


def scripts_of(release):
    """Return the paragraphs of commands.txt by their headings."""
    paragraphs = (text.splitlines() for text in (release / "commands.txt").read_text("utf-8").split("\n\n"))
    return {heading.removeprefix("# "): commands for heading, *commands in paragraphs}


def model(path, folder):
    """Return what a model file holds and gives, through the library, the report and the generated module."""
    loaded = derive.load(path)
    files = {file.name: file for file in derive.build(loaded, folder, to="tex,python")}
    module, report = runpy.run_path(str(files[f"{path.stem}.py"])), files["report.tex"].read_text("utf-8")
    texts = re.findall(r'(?:title|source|about|label|where) = "([^"]+)"', path.read_text("latin-1"))
    signatures = {
        name: " ".join(inspect.signature(value).parameters)
        for name, value in module.items()
        if inspect.isfunction(value) and not name.startswith("_")
    }
    values, arguments = derive.solve(loaded)(), signatures["availability"]
    return {
        "name": loaded.name,
        "parameters": [f"{name} = {float(value)}" for name, value in loaded.parameters.items()],
        "states": [f"{name} {status}" for name, status in loaded.states.items()],
        "measures": list(values),
        "values": values,
        "published": [[verdict.entry.where, verdict.agrees, verdict.as_expected] for verdict in derive.check(loaded)],
        "texts in the report": {text: True for text in texts if text in " ".join(report.split())},
        "module": {
            "arguments": arguments,
            "before those": {name: text.removesuffix(arguments).strip() for name, text in signatures.items()},
            "values": {name: float(module[name]()) for name in values},
        },
    }


def process(*words):
    program = {"python": [sys.executable], "derive": [sys.executable, "-m", "derive"]}.get(words[0], words[:1])
    done = subprocess.run(
        [*program, *words[1:]], env=os.environ | ENVIRONMENT, capture_output=True, encoding="utf-8", errors="replace"
    )
    return done.returncode, done.stdout, done.stderr


def script(release, commands, run):
    """Run commands in the current folder, which must be empty. `run` takes the arguments of a `derive` command."""
    shutil.copytree(release, ".", dirs_exist_ok=True)
    shutil.copytree(release / "manual", ".", dirs_exist_ok=True)
    found, outputs = {}, set()
    for command in commands:
        before, words = set(Path().rglob("*")), shlex.split(command, comments=True)
        status, output, error = run(*words[1:]) if words[0] == "derive" else process(*words)
        assert words[0] == "derive" or not status, f"{command}\n{output[-2000:]}{error}"
        found[command] = seen = {"status": status, "error": error}
        if words[0] == "derive":
            written = sorted(path for path in set(Path().rglob("*")) - before if path.is_file())
            seen["files"] = {path.as_posix(): _content(path) for path in written}
        if "--json" in words and status < 2:
            seen["json"] = json.loads(output)
        elif words[0] in ("python", "./program", "octave-cli"):
            seen["json"] = json.loads(output.splitlines()[-1])
        elif "--help" in words:
            seen["options"] = dict.fromkeys(re.findall(r"(?<![\w-])--?[a-z]+", output), True)
        if {"show", "simulate"} & set(words):
            # Wording and random numbers may change, but an option must still make a difference.
            seen["unlike those before"] = output not in outputs
            outputs.add(output)
    return found


def _content(path):
    if path.suffix != ".csv":
        return path.stat().st_size > 0
    header, *rows = path.read_text("utf-8-sig").splitlines()
    return [header, *([float(cell) for cell in row.split(",")] for row in rows)]
