import bz2
import gzip
import lzma
import subprocess
import zipfile

import pyarrow as pa
import pytest

from percogrid import InputError
from percogrid.engine.formats.text.lines import read_lines, read_text
from percogrid.engine.formats.text.xml import elements, root_element

ASCII_LINES = "K.PEPTIDE.R\t1.5\tsp|P1|A_HUMAN\n" * 40_000  # more than a chunk
PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
}


def saved(tmp_path, content, name="input"):
    path = tmp_path / name
    path.write_bytes(content)
    return path


def text_of(path, block_bytes=2**20):
    return b"".join(block.data for block in read_text(path, block_bytes)).decode()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_name_late_in_a_large_file_is_read_as_typed(tmp_path, encoding):
    text = ASCII_LINES + "Müller™ 5 µg\n"
    assert text_of(saved(tmp_path, text.encode(encoding))) == text


@pytest.mark.parametrize("name", ["é", "82 ℃", "®", "Руби", "蛊泵炊沪", "✅🎨"])
def test_utf8_is_never_taken_for_windows_text_wherever_a_chunk_ends(tmp_path, name):
    text = f"a,b\n{name},1\n"
    path = saved(tmp_path, text.encode())
    assert {text_of(path, block_bytes) for block_bytes in range(1, 20)} == {text}


def test_a_change_of_encoding_is_refused_at_its_line(tmp_path):
    path = saved(tmp_path, f"Müller\n{ASCII_LINES}".encode() + "Müller\n".encode("cp1252"))
    with pytest.raises(InputError, match=r"input, line 40002: .*UTF-8"):
        list(read_lines(path))


@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
def test_a_short_file_in_two_encodings_is_refused_and_not_garbled(tmp_path, encodings):
    path = saved(tmp_path, b"".join("Müller\n".encode(encoding) for encoding in encodings))
    with pytest.raises(InputError, match=rf"input, line {encodings.index('utf-8') + 1}: .*UTF-8"):
        list(read_lines(path))


@pytest.mark.parametrize("ending", PACKERS)
def test_compression_is_told_by_content_and_starts_no_program(tmp_path, monkeypatch, ending):
    monkeypatch.delattr(subprocess, "Popen")
    assert text_of(saved(tmp_path, b"plain\n", f"a.{ending}")) == "plain\n"
    assert text_of(saved(tmp_path, PACKERS[ending](b"packed\n"), "a.gz")) == "packed\n"


@pytest.mark.parametrize("ending", PACKERS)
def test_a_cut_or_damaged_archive_is_refused(tmp_path, ending):
    packed = PACKERS[ending]("".join(f"{number}\n" for number in range(9000)).encode())
    for content in (packed[:-20], packed[:12] + b"\xff" * 40 + packed[52:]):
        with pytest.raises(InputError, match=r"input, line \d+: .*cut off"):
            text_of(saved(tmp_path, content))


def test_a_workbook_is_named_as_one(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("[Content_Types].xml", "")
    with pytest.raises(InputError, match=r"a\.xlsx.*workbook"):
        text_of(tmp_path / "a.xlsx")


def xml_naming(name, declared):
    return f'<?xml version="1.0" encoding="{declared}"?>\n<run>\n<protein name="{name}"/>\n</run>\n'


@pytest.mark.parametrize(("name", "encoding"), [("é", "UTF-16"), ("é", "ISO-8859-1"), ("Руби", "windows-1251")])
def test_xml_is_read_in_the_encoding_that_it_declares(tmp_path, name, encoding):
    path = saved(tmp_path, xml_naming(name, encoding).encode(encoding))
    assert [element.get("name") for element in elements(path, "protein")] == [name]


def test_xml_in_another_encoding_than_it_declares_is_refused_at_its_line(tmp_path):
    path = saved(tmp_path, xml_naming("Müller", "UTF-8").encode("cp1252"))
    with pytest.raises(InputError, match=r"input, line 3: .*encoding"):
        list(elements(path, "protein"))


@pytest.mark.parametrize("doctype", ["<!DOCTYPE run>", '<!DOCTYPE run [\n<!ENTITY e "P1">\n]>'])
def test_a_doctype_is_refused_however_late_it_comes(tmp_path, doctype):
    with pytest.raises(InputError, match=r"input, line 3: .*DOCTYPE"):
        root_element(saved(tmp_path, f"<!-- a -->\r\n\r\n{doctype}<run/>".encode()))
    with pytest.raises(InputError, match="DOCTYPE"):
        root_element(saved(tmp_path, f"<!-- {ASCII_LINES} -->{doctype}<run/>".encode()))


def test_one_tag_may_be_long_but_not_beyond_the_limit(tmp_path):
    path = saved(tmp_path, xml_naming("x" * 15 * 2**20, "UTF-8").encode())
    assert [len(element.get("name")) for element in elements(path, "protein", huge_tree=True)] == [15 * 2**20]
    path = saved(tmp_path, xml_naming("x" * 17 * 2**20, "UTF-8").encode())
    with pytest.raises(InputError, match="16 MiB"):
        list(elements(path, "protein", huge_tree=True))
