"""Rerun the theses' simulation studies, and write their tables into docs/reruns.md.

python bench/reruns.py            # runs what bench/checkpoints lacks; safe to interrupt
python bench/reruns.py --stored   # only remakes the tables
"""

import argparse
from functools import partial
from pathlib import Path

from theses import familywise, familywise_tables, gumedze, gumedze_tables, taylor, taylor_tables
from theses.figures import ROOT, agreement, write_into

import hetjax as hj

HERE = Path(__file__).parent
STUDIES = {
    "known_nu": taylor.known_nu,
    "estimated_nu": taylor.estimated_nu,
    "one_way": partial(gumedze.nested, gumedze.OneWay),
    "line": partial(gumedze.nested, gumedze.Line),
    "null_draws": familywise.null_draws,
    "planted": familywise.data_sets,
    "clean": familywise.clean_data_sets,
    "partial": gumedze.partial_against_full,
    "line_unshifted": partial(gumedze.unshifted, gumedze.Line),
    "line_tests": partial(gumedze.every_test, gumedze.Line),
    "one_way_tests": partial(gumedze.every_test, gumedze.OneWay),
    "one_way_unshifted": partial(gumedze.unshifted, gumedze.OneWay),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stored", action="store_true")
    parser.add_argument("--checkpoints", type=Path, default=HERE / "checkpoints")
    arguments, results = parser.parse_args(), {}
    for name, run in STUDIES.items():
        folder = arguments.checkpoints / name
        results[name] = hj.load(folder) if arguments.stored else run(checkpoint=folder)
        print(name, results[name], flush=True)
    tables = {}
    for module in (taylor_tables, gumedze_tables, familywise_tables):
        tables |= module.tables(results)
    write_into(ROOT / "docs" / "reruns.md", tables | {"Agreement": agreement(tables)})
    gumedze_tables.power_curves(results, ROOT / "docs" / "power.png")


if __name__ == "__main__":
    main()
