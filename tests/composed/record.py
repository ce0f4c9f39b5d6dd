"""Record the peers' values in tests/data/composed.json: `python -m tests.composed.record`.

It needs R, with TMB, nlme and jsonlite.
"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import hetjax as hj
from tests.composed import examples
from tests.support import DATA

HERE = Path(__file__).parent


def record(folder):
    visits, ends = examples.visits()
    given = {
        "visits": dict(visits),
        "ends": dict(ends.rename(columns={"time": "end"})),
        "lattice": examples.lattice(16),
        "series": examples.series(200),
    }
    (folder / "input.json").write_text(json.dumps(given, default=lambda a: np.asarray(a).tolist()))
    hj.datasets.theoph().to_csv(folder / "theoph.csv", index=False)
    for file in (HERE / "peer.cpp", DATA / "loblolly.csv"):
        shutil.copy(file, folder)
    subprocess.run(["Rscript", HERE / "record.R", folder], check=True)
    shutil.copy(folder / "composed.json", DATA)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        record(Path(name))
