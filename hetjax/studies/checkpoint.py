"""A study's checkpoint: a folder of finished blocks. docs/methods/studies.md has the format.

Every file is written under another name and then renamed, so it is whole or absent.
"""

import contextlib
import io
import json
import os
import re
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.status import STATUSES
from hetjax.errors import InputError, listing, warn
from hetjax.files import write_whole
from hetjax.studies.design import Cell, Design, cell_id, describe, read_cells
from hetjax.studies.outputs import Column
from hetjax.studies.results import Block, Part, Results

FORMAT, VERSION = "hetjax-study", 1
_MANIFEST = "study.json"
_BLOCK = re.compile(r"([0-9a-f]{16})-(\d+)-(\d+)\.npz")
_ABANDONED_AFTER_SECONDS = 3600
_DAMAGE = (EOFError, KeyError, NotImplementedError, RuntimeError, ValueError, zipfile.BadZipFile)


def _record(column: Column) -> dict[str, Any]:
    """A column as plain data. "optional" is left out unless it is true."""
    return {key: value for key, value in column._asdict().items() if value is not False}


class Identity(NamedTuple):
    """What must be the same for results to belong together, beside the functions."""

    seed: int
    precision: str
    estimators: tuple[str, ...]
    cells: tuple[Cell, ...]

    @classmethod
    def of(cls, design: Design) -> "Identity":
        return cls(design.seed, design.precision, tuple(design.estimators), design.cells)

    def difference(self, stored: "Identity") -> str | None:
        """How a `stored` study differs from this one. The order of things does not count."""
        for field in ("seed", "precision"):
            if getattr(stored, field) != getattr(self, field):
                return f"its {field} is {getattr(stored, field)!r}, not {getattr(self, field)!r}"
        if set(stored.estimators) != set(self.estimators):
            return f"its estimators are {listing(stored.estimators)}"
        ours, other = ({cell_id(cell): cell for cell in each.cells} for each in (self, stored))
        for cell in ours.keys() - other.keys():
            return f"its grid lacks {describe(ours[cell])}"
        for cell in other.keys() - ours.keys():
            return f"its grid also has {describe(other[cell])}"
        return None


class Checkpoint:
    """The folder at `path`, which need not exist yet."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"A checkpoint is the path of a folder; got {path!r}.")
        self.folder = Path(path).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"A checkpoint is a folder, but {str(path)!r} is a file.")
        self.fingerprints: dict[str, set[str]] = {}

    def refuse(self, reason: str) -> InputError:
        """The error for a folder that another study filled."""
        return InputError(
            f"The checkpoint {str(self.folder)!r} is of a different study: {reason}. It was left "
            "as it is; hj.load reads it. Give this study another folder."
        )

    def _check_version(self, header: Any, name: str) -> None:
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError(f"{str(self.folder / name)!r} is not part of a hetjax checkpoint.")
        if header.get("version") != VERSION:
            raise InputError(
                f"The checkpoint {str(self.folder)!r} has format version {header.get('version')}, "
                f"and this hetjax reads version {VERSION}. Upgrade hetjax."
            )

    def _files(self) -> list[tuple[Path, int]]:
        """The blocks' files, each with where its replicates stop."""
        matches = (
            (path, _BLOCK.fullmatch(path.name)) for path in sorted(self.folder.glob("*.npz"))
        )
        return [(path, int(match[3])) for path, match in matches if match]

    def identity(self) -> Identity | None:
        """The stored study's `Identity`; None if there is none."""
        path = self.folder / _MANIFEST
        if not path.exists():
            return None
        try:
            header = json.loads(path.read_bytes())
            self._check_version(header, _MANIFEST)
            estimators, cells = tuple(header["estimators"]), read_cells(header["cells"])
            return Identity(header["seed"], header["precision"], estimators, cells)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError) as error:
            raise InputError(
                f"{str(path)!r} is damaged, or no part of a checkpoint. If it was one, delete it "
                "and run the study again: the results beside it will be checked and reused."
            ) from error

    def claim(self, identity: Identity) -> None:
        """Write the manifest, if there is none."""
        if not (self.folder / _MANIFEST).exists():
            header = {"format": FORMAT, "version": VERSION, **identity._asdict()}
            write_whole(self.folder / _MANIFEST, json.dumps(header, indent=1).encode() + b"\n")

    def tidy(self, damaged: list[Path]) -> None:
        """Make the folder, and remove `damaged` blocks and the drafts of runs that were killed."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for path in damaged:
            path.unlink(missing_ok=True)
        for path in self.folder.glob(f".{'?' * 32}.draft"):
            with contextlib.suppress(OSError):
                if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                    path.unlink()

    def store(self, block: Block, identity: Identity) -> None:
        header = {
            "format": FORMAT,
            "version": VERSION,
            "seed": identity.seed,
            "precision": identity.precision,
            **block._asdict(),
            "parts": {name: list(map(_record, p.columns)) for name, p in block.parts.items()},
        }
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        for number, part in enumerate(block.parts.values()):
            arrays |= {f"values_{number}": part.values, f"status_{number}": part.status}
        content = io.BytesIO()
        np.savez(content, **arrays)
        write_whole(
            self.folder / f"{block.cell}-{block.start}-{block.stop}.npz", content.getvalue()
        )

    def _block(self, path: Path, identity: Identity) -> Block:
        content = io.BytesIO(path.read_bytes())
        with zipfile.ZipFile(content) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        content.seek(0)
        with np.load(content, allow_pickle=False) as file:
            header, parts = json.loads(file["header"].tobytes()), {}
            self._check_version(header, path.name)
            for number, (name, listed) in enumerate(header["parts"].items()):
                columns = tuple(Column(**c | {"shape": tuple(c["shape"])}) for c in listed)
                parts[name] = Part(columns, file[f"values_{number}"], file[f"status_{number}"])
        block = Block(header["cell"], header["start"], header["stop"], parts, header["fingerprint"])
        stored = Identity(header["seed"], header["precision"], tuple(parts), identity.cells)
        if reason := identity.difference(stored):
            raise self.refuse(f"for {path.name}, {reason}")
        if path.name != f"{block.cell}-{block.start}-{block.stop}.npz":
            raise ValueError
        if any(part.status.max() >= len(STATUSES) for part in parts.values()):
            raise InputError(f"{str(path)!r} has a status that is new to this hetjax. Upgrade it.")
        return block

    def _blocks(
        self, files: list[Path], identity: Identity, damaged: list[Path]
    ) -> Iterator[Block]:
        for path in files:
            try:
                yield self._block(path, identity)
            except InputError:
                raise
            except _DAMAGE:
                damaged.append(path)

    def read(self, identity: Identity, least: int = 0) -> tuple[Results, list[Path]]:
        """What is stored, with room for at `least` so many replicates; and the damaged files."""
        files, damaged = self._files(), list[Path]()
        count = max([least, *(stop for _, stop in files)])
        results = Results(identity.cells, identity.estimators, count)
        for block in self._blocks([path for path, _ in files], identity, damaged):
            if block.cell not in results.cells:
                raise self.refuse("it holds a cell that is not in this grid")
            results.add(block)
            self.fingerprints.setdefault(block.cell, set()).add(block.fingerprint)
        return results, damaged


def load(path: Any) -> tuple[Results, Identity]:
    """What a checkpoint holds, finished or not. It changes nothing."""
    checkpoint = Checkpoint(path)
    identity = checkpoint.identity()
    if identity is None:
        raise InputError(f"{str(path)!r} is no checkpoint: it has no {_MANIFEST}.")
    results, damaged = checkpoint.read(identity)
    if damaged:
        warn(
            f"Damaged files were left out: {listing(p.name for p in damaged)}. Running the study "
            "again recomputes them."
        )
    return results, identity
