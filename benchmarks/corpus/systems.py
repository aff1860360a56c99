"""A system of the corpus: the text of a model file, and what the reference reads from it."""

import tomllib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

MODELS = Path(__file__).with_name("models")
GENERATED = "generated"  # the group of the models that are drawn at random


@dataclass(frozen=True)
class System:
    name: str  # such as "ecology/tilman" or "dysts/Chua"
    text: str  # a TOML model file

    @property
    def generated(self) -> bool:
        return self.name.startswith(f"{GENERATED}/")

    @cached_property
    def file(self) -> dict:
        return tomllib.loads(self.text)

    @cached_property
    def states(self) -> list[str]:
        return list(self.file.get("map") or self.file["equations"])

    @cached_property
    def angles(self) -> np.ndarray:
        return np.isin(self.states, self.file.get("angles", []))

    @cached_property
    def box(self) -> np.ndarray:
        """The low and the high corner."""
        return np.array([self.file.get("box", {}).get(state, (-np.pi, np.pi)) for state in self.states], float).T

    @cached_property
    def width(self) -> np.ndarray:
        return self.box[1] - self.box[0]

    def starts(self, count: int, seed: int) -> np.ndarray:
        """Uniform in the box; every fourth in its middle third, so that a small basin there is not missed."""
        shares = np.random.default_rng(seed).random((count, len(self.states)))
        shares[3::4] = (1 + shares[3::4]) / 3
        return self.box[0] + self.width * shares

    def path(self, folder: Path, suffix: str) -> Path:
        path = folder / f"{self.name}{suffix}"
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def write(self, folder: Path) -> Path:
        path = self.path(folder, ".toml")
        path.write_text(self.text, encoding="utf-8")
        return path


def written_systems() -> list[System]:
    paths = sorted(MODELS.glob("*/*.toml"))
    return [System(f"{path.parent.name}/{path.stem}", path.read_text(encoding="utf-8")) for path in paths]
