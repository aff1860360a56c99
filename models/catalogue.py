"""The models that come with basinscope. Each is an ordinary model file in builtin/."""

from pathlib import Path

FOLDER = Path(__file__).parent / "builtin"


def names() -> list[str]:
    """The names that `load_model` knows."""
    return sorted(path.stem for path in FOLDER.glob("*.toml"))
