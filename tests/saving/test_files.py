"""Files that are damaged, foreign or hostile, and saving that fails."""

import io
import os
import zipfile

import numpy as np
import pytest

import hetjax as hj
from hetjax.api.saved import archive
from hetjax.design.formula.vetting import foreign_names
from tests.support import MEAN, SCALE, frame


@pytest.fixture
def path(tmp_path):
    hj.fit(MEAN, frame(), scale=SCALE).save(tmp_path / "fit")
    return tmp_path / "fit"


def test_a_truncated_file_is_refused(path):
    content = path.read_bytes()
    for length in (0, 1, 40, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:length])
        with pytest.raises(hj.InputError, match="truncated or damaged"):
            hj.load(path)


def test_a_changed_byte_is_refused_or_harmless(path):
    content, wanted = path.read_bytes(), archive.pack(archive.unpack(path.read_bytes(), ""))
    refused = 0
    for at in np.random.default_rng(0).integers(len(content), size=300):
        try:
            changed = content[:at] + bytes([content[at] ^ 16]) + content[at + 1 :]
            assert archive.pack(archive.unpack(changed, "")) == wanted
        except hj.InputError:
            refused += 1
    assert refused > 200


def test_foreign_newer_and_absent_files_are_refused(path, monkeypatch):
    record, other = archive.unpack(path.read_bytes(), ""), io.BytesIO()
    np.savez(other, a=[1])
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", 3)
        newer = archive.pack(record)
    for content, message in [
        (b"y,x\n1,2\n", "not a fit that hetjax saved"),
        (other.getvalue(), "not a fit that hetjax saved"),
        (newer, "format version 3.*Upgrade"),
        (archive.pack({"kind": "formula"}), "does not hold a whole fit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(hj.InputError, match=message):
            hj.load(path)
    with pytest.raises(hj.InputError, match="no saved fit"):
        hj.load(path.with_name("absent"))


class Touch:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_a_pickled_array_is_not_opened(path):
    content, mark = io.BytesIO(), path.with_name("mark")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(content, "w") as new:
        new.writestr("fit.json", old.read("fit.json"))
        with new.open("0.npy", "w") as file:
            np.save(file, np.array([Touch(mark)]), allow_pickle=True)
    path.write_bytes(content.getvalue())
    with pytest.raises(hj.InputError, match="damaged"):
        hj.load(path)
    assert not mark.exists()


@pytest.mark.parametrize("place", ["{} ~ x", "y ~ {}", "y ~ x + ({} | z)", "y ~ x + (1 | {})"])
@pytest.mark.parametrize(
    "term",
    [
        "open(MARK, 'w')",
        "I(x + len(__import__('os').mkdir(MARK)))",
        "np.savetxt(MARK, x)",
        "I(x.to_csv(MARK))",
        "I(np.log(x).to_csv(MARK))",
        "I(x.__class__.to_csv(x, MARK))",
        "I([open][0](MARK, 'w'))",
        "I((lambda: open(MARK, 'w'))())",
        "I([open(MARK, 'w') for _ in x])",
        "I(max([MARK], key=np.load))",
        "bs(x, df=open(MARK, 'w'))",
        "I(f'{open(MARK, chr(119))}')",
        "I(`open`(MARK, 'w'))",
    ],
)
def test_a_stored_formula_runs_no_code(path, place, term):
    record, mark = archive.unpack(path.read_bytes(), ""), path.with_name("mark")
    record["formulas"]["mu"] = record["design"]["steps"][0]["formulas"]["X"] = place.format(term)
    record["design"]["constants"] = {"MARK": str(mark), "np": 1}
    path.write_bytes(archive.pack(record))
    with pytest.raises(hj.InputError, match=r"holds no code|may not|cannot be used"):
        hj.load(path)
    assert not mark.exists()


def test_usual_formulas_need_nothing_from_the_caller():
    text = (
        "log(y) ~ I((x - x.mean()) / np.std(x)) + cr(`a b`, df=k) + C(g, contr.treatment('b'))"
        " + np.where(x > 0, 1, -np.pi) + I(g.isin(['a'])) + Q('a b') + (scale(x) || g:y)"
    )
    assert not foreign_names(text, ["x", "y", "a b", "g"], ["k"], True)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(hj.InputError, match="Compute it as a column"):
        hj.fit("y ~ x + I(z.rank())", frame(), scale=SCALE).save(path)

    def full(_):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        hj.fit(MEAN, frame(seed=1), scale=SCALE).save(path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)
