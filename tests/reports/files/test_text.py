import os

import pytest

from reports.files.atomic import write_atomically
from reports.files.text import read_text
from reports.files.toml import read_toml
from verify.errors import InputError


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
)
def test_encodings_and_newlines(tmp_path, encoding):
    path = tmp_path / "study.toml"
    path.write_bytes('name = "Größe"\r\na = 1\rb = 2\n'.encode(encoding))
    assert read_text(path) == 'name = "Größe"\na = 1\nb = 2\n'
    assert read_toml(path) == {"name": "Größe", "a": 1, "b": 2}


def test_code_page_is_not_guessed(tmp_path):
    path = tmp_path / "study.toml"
    path.write_bytes('a = 1\r\nname = "Größe"'.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2: byte 0xF6.*save the file as UTF-8"):
        read_text(path)


def test_limit(tmp_path):
    path = tmp_path / "report.json"
    path.write_text("12345")
    assert read_text(path, limit=5) == "12345"
    with pytest.raises(InputError, match="5 bytes, and the limit is 4 bytes"):
        read_text(path, limit=4)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        (r'A = "data\A.csv"', "single quotes"),
        (r'A = "C:\Users\me\A.csv"', "single quotes"),
        ("kind = \u201cmpc\u201d", "curly quotes"),
        ('kind = "mpc\u201d', "curly quotes"),
        ("dt = 0,1", "decimal point"),
        ("dt = .1", "both sides"),
        ("A = [1 0.1; 0 1]", "matrix in quotes"),
        ("B = [0; 1]", "matrix in quotes"),
        ("Q = [1 0]", "matrix in quotes"),
        ('A = "[1 0.1', "triple quotes"),
        ("dt = 0.1;", "remove the semicolon"),
        ("dt = 0.1 % seconds", "starts with #"),
        ("u_min = \u22121", "plain -"),
        ("u_max = Inf", "lower case"),
        ("dt = 1/3", "not evaluated"),
        ("kind = mpc", "text in quotes"),
        ("[plant]", "double brackets"),
    ],
)
def test_toml_hints(tmp_path, line, hint):
    path = tmp_path / "study.toml"
    path.write_text(f"[plant]\n{line}\nlast = 1\n", encoding="utf-8")
    with pytest.raises(InputError, match=rf"study\.toml, line 2: .*{hint}"):
        read_toml(path)


def test_write_replaces_with_normal_permissions(tmp_path):
    path = tmp_path / "report.json"
    path.write_text("old")
    mode = path.stat().st_mode
    write_atomically(path, "Größe\n")
    assert path.read_bytes() == "Größe\n".encode()
    assert path.stat().st_mode == mode
    assert list(tmp_path.iterdir()) == [path]


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "report.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*report\.json"):
        write_atomically(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
