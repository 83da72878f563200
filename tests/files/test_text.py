import pytest

from bedres.files.text import open_text

TEXT = "# Süd, 46°\nx;y;thickness\n" + "1,5;-2,5;300\n" * 9
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


def read(path, text, encoding):
    path.write_bytes(text.encode(encoding))
    with open_text(path) as file:
        return file.read()


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
def test_a_common_encoding_gives_the_text(tmp_path, encoding):
    assert read(tmp_path / "a.csv", TEXT, encoding) == TEXT


@pytest.mark.parametrize("encoding", ["cp850", "mac_roman", "gbk"])
def test_any_other_code_page_gives_the_numbers(tmp_path, encoding):
    assert read(tmp_path / "a.csv", TEXT, encoding).splitlines()[1:] == TEXT.splitlines()[1:]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("shift", range(3))
def test_a_long_file_is_not_judged_by_half_a_character(tmp_path, encoding, shift):
    text = " " * shift + "46°51',10°45',ææææææ\n" * 60_000
    assert read(tmp_path / "a.csv", text, encoding) == text
