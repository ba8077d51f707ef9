"""Programs written for a release keep working. public_names.txt is from 80d7872, and has d10f1d4's too."""

from pathlib import Path

from tests.compatibility.public_names import public_names


def test_every_released_name_is_still_there(tmp_path):
    released = Path(__file__).with_name("public_names.txt").read_text(encoding="utf-8").splitlines()
    assert sorted(set(released) - public_names(tmp_path)) == []
