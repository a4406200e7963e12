"""Writes a release's recorded.json by running that release: python -m tests.released.record COMMIT"""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

HERE = Path(__file__).resolve().parent


def without_wording(data):
    """Reduce each message to the fact that there is one."""
    if isinstance(data, dict):
        return {key: bool(x) if key == "note" else without_wording(x) for key, x in data.items() if key != "error"}
    return [without_wording(x) for x in data] if isinstance(data, list) else data


def record(commit, scratch):
    subprocess.run(["git", "archive", "-o", scratch / "source.zip", commit], cwd=HERE.parent.parent, check=True)
    shutil.unpack_archive(scratch / "source.zip", scratch / "source")
    sys.path.insert(0, str(scratch / "source"))
    from tests.released import observe

    assert Path(observe.derive.__file__).is_relative_to(scratch), "derive was not imported from the release"
    release = HERE / commit
    found = {name: observe.model(path, scratch / "built") for name, path in observe.models_of(release).items()}
    for name, commands in observe.scripts_of(release).items():
        with contextlib.chdir(tempfile.mkdtemp(dir=scratch)):
            found[name] = observe.script(release, commands, partial(observe.process, "derive"))
    # One line for each command, and for each aspect of a model.
    parts = [
        f"{json.dumps(name)}: {{\n" + ",\n".join(f" {json.dumps(k)}: {json.dumps(x)}" for k, x in part.items()) + "\n}"
        for name, part in without_wording(found).items()
    ]
    (release / "recorded.json").write_text("{\n" + ",\n".join(parts) + "\n}\n", newline="\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(sys.argv[1], Path(folder))
