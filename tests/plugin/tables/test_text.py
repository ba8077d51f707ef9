import codecs
import gzip

import pytest

from upmrd.plugin import InputError
from upmrd.plugin.tables import read_text

TEXT = 'name = "Müller €"\r\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_is_read_without_a_warning(write, encoding):
    warnings = []
    assert read_text(write(TEXT.encode(encoding)), warn=warnings.append) == TEXT
    assert warnings == []


def test_gzip_is_unpacked_if_asked_for_and_within_the_limit(write):
    assert read_text(write(gzip.compress(TEXT.encode())), gunzip=True) == TEXT
    with pytest.raises(InputError, match="unpacks to something larger than the limit of 100 bytes"):
        read_text(write(gzip.compress(b"x" * 101)), gunzip=True, max_bytes=100)


def test_windows_1252_is_read_with_a_warning(write):
    warnings = []
    assert read_text(write(TEXT.encode("cp1252")), warn=warnings.append) == TEXT
    assert "Windows-1252" in warnings[0]


def test_a_stated_encoding_is_used_unless_the_file_has_a_mark(write):
    assert read_text(write("Шпиц".encode("cp1251")), encoding="cp1251") == "Шпиц"
    assert read_text(write("Шпиц".encode("utf-8-sig")), encoding="cp1251") == "Шпиц"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("hunter2\nШпиц".encode("cp1251"), "line 2 is not UTF-8"),
        ("hunter2 é ".encode() + b"\xfc", "encoding cannot be told"),
        (codecs.BOM_UTF8 + b"hunter2\xff", "not valid utf-8"),
        (b"hunter2\0", "NUL"),
        (b"hunter2" * 100, "limit of 100 bytes"),
    ],
)
def test_a_fault_is_named_without_quoting_the_file(write, content, cause):
    with pytest.raises(InputError, match=cause) as raised:
        read_text(write(content, "secret"), max_bytes=100)
    assert "hunter2" not in str(raised.value).partition("secret:")[2]


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
