"""An opt-in cache of compiled programs on disk, in the folder that HETJAX_CACHE_DIR names.

JAX's own cache is keyed by the traced program, so a new process still has to trace. This one is
keyed by the request, which is safe only for the package's own functions: a hash of its source
stands for them. Entries are disposable, and one that cannot be read is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from pathlib import Path
from typing import Any

import jax
import jaxlib


def _processor() -> str:
    """Machine code must not pass between unlike nodes that share a folder."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


@functools.cache
def _environment() -> bytes:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    facts = jax.__version__, jaxlib.__version__, platform.python_version(), _processor()
    return b"".join(path.read_bytes() for path in sources) + repr(facts).encode()


def entry(request: Any) -> Path | None:
    """Where the program for a request belongs; None if it is not to be cached."""
    folder = os.environ.get("HETJAX_CACHE_DIR")
    if not folder or jax.default_backend() != "cpu":
        return None
    description = repr(request)
    if " at 0x" in description:  # a user's function or optimiser, known only by its address
        return None
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    digest = hashlib.sha256(_environment() + repr((description, settings)).encode())
    return Path(folder).expanduser() / f"{digest.hexdigest()}.program"


def load(path: Path) -> Any:
    """The program stored at `path`, or None."""
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        code, inputs, outputs = pickle.loads(content[32:])
        return deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    except (OSError, jax.errors.JaxRuntimeError):
        return None


def store(path: Path, lowered: Any, program: Any) -> None:
    """Write a program atomically. A folder that cannot be written to only costs speed."""
    from jax.experimental.serialize_executable import serialize

    if "custom_call" in lowered.as_text():  # LAPACK is set up by tracing, which loading skips
        return
    content = pickle.dumps(serialize(program))
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
