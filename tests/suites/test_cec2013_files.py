import numpy as np
import pytest

from jaxcc.suites import cec2013


@pytest.fixture
def folder(tmp_path):
    """A made-up f4: seven unrotated blocks of 25, shifted to 1."""
    files = {
        "xopt": "1.0\n" * 1000,
        "p": ",".join(map(str, range(1, 1001))) + "\n",
        "s": "25\n" * 7,
        "w": "2.5e0\n" * 7,
        "R25": "".join(",".join(map(str, row)) + "\n" for row in np.eye(25)),
    }
    for part, text in files.items():
        (tmp_path / f"F4-{part}.txt").write_text(text)
    return tmp_path


def value_in(folder):
    return float(cec2013(4, folder)(np.full(1000, 2.0)))


EXPECTED = 7 * 2.5 * np.geomspace(1, 1e6, 25).sum() + np.geomspace(1, 1e6, 825).sum()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_way_a_file_is_saved_changes_nothing(folder, encoding):
    for file in folder.iterdir():
        file.write_bytes((file.read_text() + "\n\n").replace("\n", "\r\n").encode(encoding))
    assert value_in(folder) == pytest.approx(EXPECTED)


def test_the_folder_may_come_from_the_environment(folder, monkeypatch):
    monkeypatch.delenv("JAXCC_CEC2013_DIR", raising=False)
    with pytest.raises(ValueError, match="JAXCC_CEC2013_DIR"):
        cec2013(4)
    monkeypatch.setenv("JAXCC_CEC2013_DIR", str(folder))
    assert value_in(None) == pytest.approx(EXPECTED)


@pytest.mark.parametrize("part", ["xopt", "p", "s", "w", "R25"])
@pytest.mark.parametrize(
    "damage", [None, lambda text: text[: len(text) // 2], lambda text: "nan," + text, lambda text: "<html>"]
)
def test_a_missing_short_or_damaged_file_is_named(folder, part, damage):
    file = folder / f"F4-{part}.txt"
    if damage is None:
        file.unlink()
    else:
        file.write_text(damage(file.read_text()))
    with pytest.raises((ValueError, FileNotFoundError), match=file.name):
        cec2013(4, folder)


@pytest.mark.parametrize(
    ("part", "old", "new"), [("p", "1,", "2,"), ("s", "25", "26"), ("w", "2", "-2"), ("R25", "0.0", "0.1")]
)
def test_numbers_that_cannot_be_right_are_refused(folder, part, old, new):
    file = folder / f"F4-{part}.txt"
    file.write_text(file.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=file.name):
        cec2013(4, folder)
