import gzip

import pytest

from nsf._adata.files import text


def read(tmp_path, content):
    (path := tmp_path / "table.txt").write_bytes(content)
    with text.opened(path) as stream:
        return stream.read()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize(("newline", "pack"), [("\n", bytes), ("\r\n", gzip.compress), ("\r", bytes)])
def test_encodings_and_line_ends(tmp_path, caplog, encoding, newline, pack):
    assert read(tmp_path, pack("a,b\né,µm\n2,ü".replace("\n", newline).encode(encoding))) == "a,b\né,µm\n2,ü"
    assert ["windows-1252" in message for message in caplog.messages] == [True] * (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("n_before", range(60, 66))
def test_the_first_accent_may_come_late_and_lie_across_two_blocks(tmp_path, monkeypatch, encoding, n_before):
    monkeypatch.setattr(text, "LONGEST_LINE", 16)
    content = ("1,2\n" * 20)[:n_before] + "é\n" + "3,4\n" * 9
    assert read(tmp_path, content.encode(encoding)) == content


def test_a_change_of_encoding_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 16)
    with pytest.raises(ValueError, match=r"table\.txt is not text in one encoding"):
        read(tmp_path, "é\n".encode() + b"1,2\n" * 9 + b"\xfc\n")


def test_damaged_gzip(tmp_path):
    with pytest.raises(ValueError, match=r"table\.txt is a damaged gzip"):
        read(tmp_path, gzip.compress(b"a,b\n1,2\n" * 9)[:-12])


@pytest.mark.parametrize(("unit", "message"), [(b"AA", "a line of over 16 MB"), (b"A\n", "over 300 times its size")])
def test_a_small_file_that_unpacks_without_end(tmp_path, unit, message):
    with pytest.raises(ValueError, match=rf"table\.txt .*{message}"):
        read(tmp_path, gzip.compress(unit * 10**6) * 100)
