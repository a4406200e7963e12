"""Where the shipped models and templates are."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """Return `models` or `templates`: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).parent
    installed = package / "data" / folder
    return installed if installed.is_dir() else package.parent / folder


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("models").glob("*.toml"))}
