"""Writes a set of files atomically: all of them, or none."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import stat
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from derive.errors import DeriveError


class _Replacement:
    """The replacement of one file. Its new content and a backup of the old are hidden files in the same folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
        self.backup = path.with_name(f".{path.name}.{os.getpid()}.old")
        self._old: os.stat_result | None = None
        self._new_folders: list[Path] = []

    def prepare(self, content: str | bytes) -> None:
        """Write the new content and the backup, and leave the file itself as it is."""
        if self.path.is_dir():
            raise DeriveError(f"{self.path}: cannot be written: it is a folder")
        self._new_folders = [folder for folder in self.path.parents if not folder.exists()]
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._old = self.path.lstat() if os.path.lexists(self.path) else None
        # Both are made anew, so that a link left in their place is not followed, and are as private as the old file.
        mode = (self._old.st_mode if self._old else 0o666) & 0o666 | 0o600
        self.temporary.unlink(missing_ok=True)
        self.backup.unlink(missing_ok=True)
        self.temporary.touch(mode, exist_ok=False)
        self.temporary.write_bytes(content.encode("utf-8", "replace") if isinstance(content, str) else content)
        if self._old:
            if not self.path.is_symlink():
                self.backup.touch(mode, exist_ok=False)
            # The file's flags are not copied, since a locked copy could not be removed.
            shutil.copyfile(self.path, self.backup, follow_symlinks=False)

    def undo(self) -> bool:
        """Restore the old file, or remove the new one if there was none. Returns whether that worked."""
        try:
            if self._old is None:
                self.path.unlink()
                return True
            if stat.S_ISREG(self._old.st_mode):
                os.utime(self.backup, ns=(self._old.st_atime_ns, self._old.st_mtime_ns))
                self.backup.chmod(stat.S_IMODE(self._old.st_mode))
            self.backup.replace(self.path)
        except OSError:
            return False
        return True

    def clean_up(self) -> None:
        """Remove the hidden files, and the new folders that are still empty."""
        for remove in (self.temporary.unlink, self.backup.unlink, *(folder.rmdir for folder in self._new_folders)):
            with contextlib.suppress(OSError):
                remove()


def write_files(files: Mapping[Path, str | bytes], last_step: Callable[[Path], None] = lambda temporary: None) -> None:
    """Write every file beside its place first, and then move them all in, uninterrupted.

    The `last_step` gets each temporary file before any is moved, and may refuse.
    """
    replacements = [_Replacement(path) for path in files]
    try:
        for replacement in replacements:
            try:
                replacement.prepare(files[replacement.path])
                last_step(replacement.temporary)
            except OSError as error:
                raise _failure(replacement.path, error, []) from None
        with _uninterrupted():
            for count, replacement in enumerate(replacements):
                try:
                    replacement.temporary.replace(replacement.path)
                except OSError as error:
                    changed = [done.path for done in replacements[:count] if not done.undo()]
                    raise _failure(replacement.path, error, changed) from None
    finally:
        for replacement in reversed(replacements):
            replacement.clean_up()


def _failure(path: Path, error: OSError, changed: list[Path]) -> DeriveError:
    """Return the error for a file that cannot be written. The `changed` files could not be restored."""
    may_be_open = isinstance(error, PermissionError) and os.path.exists(path)
    advice = " If it is open in another program, close it and try again." if may_be_open else ""
    names = ", ".join(map(str, changed))
    outcome = f"These files are new, and could not be put back: {names}" if changed else "No file was changed."
    return DeriveError(f"{path}: cannot be written: {error.strerror or error}.{advice} {outcome}")


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C within this context, where Python allows that."""
    # A handler that is None belongs to a program that embeds Python, and could not be put back.
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
