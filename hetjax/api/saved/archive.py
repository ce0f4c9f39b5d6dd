"""The file of a saved fit: a zip of one JSON header and NumPy arrays, with no pickle."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from hetjax.api.saved import plain
from hetjax.errors import InputError

FORMAT, VERSION = "hetjax-fit", 2
_HEADER = "fit.json"


def as_path(path: Any) -> Path:
    """Check a `path` argument, and expand any ~ in it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file; got {path!r}.")
    return Path(path).expanduser()


def pack(record: dict[str, Any]) -> bytes:
    """A record as the bytes of a zip file."""
    arrays: list[np.ndarray] = []
    header = {"format": FORMAT, "version": VERSION}
    forms = {name: plain.encode(value, arrays) for name, value in record.items()}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header | {"record": forms}))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    return content.getvalue()


def unpack(content: bytes, name: str) -> dict[str, Any]:
    """The record in the content of the file called `name`."""
    foreign = InputError(f"{name!r} is not a fit that hetjax saved.")
    if not content.startswith(b"PK"[: len(content)]):
        raise foreign
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise foreign
            if header["version"] not in range(1, VERSION + 1):
                raise InputError(
                    f"{name!r} has format version {header['version']}, and this hetjax reads "
                    f"those up to {VERSION}. Upgrade hetjax."
                )

            def array(number: int) -> Any:
                return np.lib.format.read_array(io.BytesIO(archive.read(f"{number}.npy")))

            record = {key: plain.decode(form, array) for key, form in header["record"].items()}
            if header["version"] == 1 and "design" in record:
                record["design"]["legacy"], record["laplace_by_default"] = True, False
            return record
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, NumPy and pandas each have their own
        raise InputError(f"{name!r} is truncated or damaged: {error}") from error
