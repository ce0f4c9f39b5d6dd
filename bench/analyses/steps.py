"""What the three analyses share: their data, and a record of what each step found and took."""

import json
import sys
import time
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[2]
_found, _last = {}, time.perf_counter()


def read(name):
    (path,) = (p for d in ("hetjax/datasets", "tests/data") for p in (ROOT / d).glob(f"{name}.csv"))
    return pd.read_csv(path)


def step(name, shown, value=None):
    """Format `shown` as a notebook would, and note a `value` that R's step gives too."""
    global _last
    str(shown)
    _found[name] = None if value is None else float(value)
    if "--steps" in sys.argv:
        print(f"{time.perf_counter() - _last:7.3f} s  {name}", file=sys.stderr)
    _last = time.perf_counter()


def report():
    print(json.dumps({name: value for name, value in _found.items() if value is not None}))
