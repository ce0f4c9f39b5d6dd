"""The cache of compiled programs on disk. docs/speed.md describes it for users.

JAX's own cache is keyed by the traced program, so a new process still has to trace. This one keys
the package's own functions by the request, with a hash of its source to stand for their code. Only
a program that holds a user's function is keyed by its trace. Entries are disposable: whatever goes
wrong here, the program is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
import scipy

from hetjax.engine.runtime import internals

_MEGABYTES = 500.0
_ENTRY, _DRAFT = re.compile(r"[0-9a-f]{64}\.program"), re.compile(r"hetjax-\w+\.draft")
_ABANDONED_AFTER_SECONDS = 3600
_NO_EFFECT_ON_CODE = re.compile(r"cache|_log|traceback|dump|pallas|mosaic")
"""Matches the names of the JAX settings that are left out of a key."""


def _source_hash() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCE = _source_hash()
"""The hash is taken on import, since an upgrade can replace the files under a running process."""


def _processor() -> str:
    """The CPU's model and features: unlike nodes with one folder must not share machine code."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).partition("\n\n")[0].splitlines()
        kept = ("model", "flags", "Features", "CPU part", "isa")
        if facts := [line for line in first if line.startswith(kept)]:
            return repr(facts)
    return repr((platform.node(), platform.processor()))


@functools.cache
def _environment() -> tuple[Any, ...]:
    device, libraries = jax.local_devices()[0], (jax, jaxlib, np, scipy)
    hardware = platform.machine(), _processor(), device.device_kind, device.client.platform_version
    return _SOURCE, sys.version, *(library.__version__ for library in libraries), *hardware


def _limit() -> float:
    """The most bytes to keep."""
    try:
        return 1e6 * float(os.environ.get("HETJAX_CACHE_MB") or _MEGABYTES)
    except ValueError:
        return 1e6 * _MEGABYTES


def _folder() -> Path:
    if chosen := os.environ.get("HETJAX_CACHE_DIR"):
        return Path(chosen).expanduser()
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home()) / "hetjax" / "Cache"
    base = os.environ.get("XDG_CACHE_HOME", "")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (Path(base) if os.path.isabs(base) else Path.home() / usual) / "hetjax"


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can have written a file. Windows keeps a user's folders private."""
    if not hasattr(os, "geteuid"):
        return True
    others = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return stat.S_ISREG(status.st_mode) and status.st_uid == os.geteuid() and not others


def _is_usable(folder: Path) -> bool:
    """False for a folder that is another user's, or that anybody can write to."""
    if not hasattr(os, "geteuid"):
        return True
    status = folder.stat()
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & stat.S_IWOTH


def key_of(description: Any) -> str | None:
    """The key of a program with this description; None if the cache is off."""
    if not _limit() > 0:
        return None
    every = jax.config.values.items()
    settings = sorted(pair for pair in every if not _NO_EFFECT_ON_CODE.search(pair[0]))
    facts = _environment(), settings, os.environ.get("XLA_FLAGS"), description
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _checksum(key: str, content: bytes) -> bytes:
    """A SHA-256 of content and key, so that an entry under another's name does not pass."""
    return hashlib.sha256(key.encode() + content).digest()


class Entry(NamedTuple):
    """A stored program.

    Attributes:
        trees: The structures of its arguments and results; None if it is keyed by its trace.
        results: The shapes and types of those results, flattened.
        lapack: Whether it calls LAPACK.
    """

    code: bytes
    trees: Any
    results: Any
    lapack: bool

    def loaded(self, devices: Any, trees: Any) -> Any:
        """The program, ready to call; None if XLA cannot load it."""
        with contextlib.suppress(Exception), jax.enable_x64(True):
            if self.lapack:  # lowering a call is what points XLA at the routines
                jax.jit(jax.lax.linalg.lu).lower(np.eye(2))
            return internals.deserialize(self.code, trees[0], trees[1], devices[0].client, devices)
        return None


def read(key: str | None) -> Entry | None:
    """The entry under `key`, if there is a sound one."""
    if key is None:
        return None
    try:
        path = _folder() / f"{key}.program"
        flags = sum(getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))
        with open(os.open(path, os.O_RDONLY | flags), "rb") as file:
            if not (_is_private(os.fstat(file.fileno())) and _is_usable(path.parent)):
                return None
            checksum, content = file.read(32), file.read()
        if checksum != _checksum(key, content):
            return None
        entry = Entry(*pickle.loads(content))
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return entry


def _write(key: str, content: bytes) -> None:
    folder = _folder()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_usable(folder):
        return
    handle, draft = tempfile.mkstemp(".draft", "hetjax-", folder)
    try:
        with open(handle, "wb") as file:
            file.write(_checksum(key, content) + content)
        os.replace(draft, folder / f"{key}.program")
    finally:
        Path(draft).unlink(missing_ok=True)


def _evict(room: float) -> None:
    """Remove abandoned drafts, and the least recently used entries until `room` bytes hold them."""
    entries = []
    for file in os.scandir(_folder()):
        with contextlib.suppress(OSError):  # another process may be doing the same
            status = file.stat(follow_symlinks=False)
            if _ENTRY.fullmatch(file.name):
                entries.append((status.st_mtime, status.st_size, file.path))
            old = time.time() - status.st_mtime > _ABANDONED_AFTER_SECONDS
            if old and _DRAFT.fullmatch(file.name):
                os.unlink(file.path)
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with contextlib.suppress(OSError):
                os.unlink(path)


_thread = threading.local()


def _note_hit(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.from_jax_cache = True


jax.monitoring.register_event_listener(_note_hit)


@contextlib.contextmanager
def storing(key: str | None, lapack: bool, by_trace: bool) -> Iterator[Callable[[Any], None]]:
    """A context to compile one program in, with a function that then stores it under `key`.

    Code that JAX loaded from its own cache is serialised without its kernels, and kills the
    process that runs it. So these programs are kept out of that cache, and any that it serves all
    the same is not stored.
    """

    def store(compiled: Any) -> None:
        if key is None or _thread.from_jax_cache or _source_hash() != _SOURCE:
            return
        with contextlib.suppress(Exception):
            code, *trees = internals.serialize(compiled)
            results = [(a.shape, a.dtype) for a in jax.tree.leaves(compiled.out_info)]
            described = (None, None) if by_trace else (trees, results)
            _write(key, pickle.dumps((code, *described, lapack)))
            _evict(_limit())

    _thread.from_jax_cache = False
    with contextlib.nullcontext() if key is None else internals.least_time_to_cache(float("inf")):
        yield store
