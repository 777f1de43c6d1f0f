import bz2
import gzip
import io
import lzma
import random
import zipfile

import numpy as np
import pyarrow as pa
import pytest

from percogrid import InputError
from percogrid.engine.formats.text.lines import read_text
from percogrid.engine.loading.sources import open_run
from percogrid.engine.naming.proteins import Cleaning, names_in
from support import data

HEADER = "SpecId\tLabel\tScanNr\tExpMass\tscore\tdelta\tPeptide\tProteins\n"
CLEAN = (
    HEADER + "a\t1\t1\t1000.5\t2.5\t0.25\tK.PEPTIDE.R\tP1\tPé2\nb\t-1\t2\t900.25\t-1.5\t1e-3\t-.EDITPEP.-\tdecoy_P1\n"
)


def read(path, block_bytes=2**20):
    reader = open_run(path)
    blocks = list(reader.blocks(block_bytes))
    psms, names = pa.concat_tables(block.psms for block in blocks).to_pylist(), Cleaning()
    psms = [row | {"proteins": [name for field in row["proteins"] for name in names_in(field, names)]} for row in psms]
    return [name.lower() for name in reader.features], psms, np.hstack([b.features for b in blocks]).tolist()


def saved(tmp_path, content):
    path = tmp_path / "run.pin"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run.pin", content)
    return buffer.getvalue()


def test_a_clean_file(tmp_path):
    features, psms, values = read(saved(tmp_path, CLEAN))
    assert features == ["delta", "score"]
    assert values == [[0.25, pytest.approx(0.001)], [2.5, -1.5]]
    assert [
        (p["psm_id"], p["scan"], p["precursor_mass"], p["peptide"], p["proteins"], p["is_decoy"]) for p in psms
    ] == [
        ("a", 1, 1000.5, "K.PEPTIDE.R", ["P1", "Pé2"], False),
        ("b", 2, 900.25, "-.EDITPEP.-", ["decoy_P1"], True),
    ]


VARIANTS = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "Latin-1": CLEAN.encode("latin-1"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n\t\t\n"),
    "trailing tabs": CLEAN.replace("\n", "\t\t\n"),
    "semicolons between proteins": CLEAN.replace("P1\tPé2", "P1;Pé2;"),
    "upper-case header": CLEAN.replace(HEADER, HEADER.upper()),
    "commas": CLEAN.replace("\t", ","),
    "quoted": "".join('"' + line.replace("\t", '","') + '"\n' for line in CLEAN.splitlines()),
    "decimal commas": CLEAN.replace("\t", ";").replace(".5", ",5").replace(".25", ",25"),
    "labels 1 and 0": CLEAN.replace("b\t-1", "b\t0"),
    "labels true and false": CLEAN.replace("b\t-1", "b\tFALSE").replace("a\t1", "a\tTrue"),
    "default direction": CLEAN.replace(HEADER, HEADER + "DefaultDirection\t-\t-\t-\t1\t0\n"),
    "a title": "Search of Monday\n" + CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("block_bytes", [17, 2**20])
def test_a_file_saved_another_way_reads_the_same(tmp_path, name, block_bytes):
    assert read(saved(tmp_path, VARIANTS[name]), block_bytes) == read(saved(tmp_path, CLEAN))


FAULTS = {
    "empty": (b"", "line 1: the file is empty"),
    "binary": (bytes(range(256)) * 8, "binary"),
    "cut off in a line": (CLEAN[:-25], "line 3: .* the file is cut off"),
    "cut off gzip": (gzip.compress(CLEAN.encode())[:-12], r"line \d: the compressed file is cut off"),
    "UTF-16 without a mark": (CLEAN.replace("é", "e").encode("utf-16-be"), "UTF-16"),
    "no label": (CLEAN.replace("Label", "Other"), "line 1: the header has no column Label"),
    "wrong label": (CLEAN.replace("b\t-1", "b\t2"), "line 3, column 'Label': '2' is not a label"),
    "text for a number": (CLEAN.replace("-1.5", "high"), "line 3, column 'score': 'high' is not a number"),
    "a field too many": (CLEAN.replace("1e-3", "1e-3\t7"), "line 3, column 'Peptide'"),
    "two columns of one name": (CLEAN.replace("delta", "Score"), "line 1, column 'Score'"),
    "too many features": (HEADER.replace("score", "\t".join(f"f{n}" for n in range(501))), "limit of 500"),
    "too long a line": (CLEAN + "x" * (17 * 2**20), "line 4: the line is longer than the limit"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_with_its_file_and_place(tmp_path, name):
    content, message = FAULTS[name]
    with pytest.raises(InputError, match=f"run.pin.*{message}"):
        read(saved(tmp_path, content))


def test_a_file_that_unpacks_without_end_is_refused(tmp_path):
    path = saved(tmp_path, gzip.compress(CLEAN.encode()) + gzip.compress((b" " * 1023 + b"\n") * 2**12) * 1000)
    with pytest.raises(InputError, match="unpacks to more than 200 times"):
        for _ in read_text(path, 2**22):
            pass


def test_a_column_that_gives_the_label_away_is_no_feature(tmp_path):
    reader = open_run(saved(tmp_path, CLEAN.replace("delta", "q-value")))
    assert reader.features == ["score"]
    assert [finding["code"] for finding in reader.findings] == ["unused-features"]
    assert list(reader.report.left_out) == ["q-value"]


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("columns_after_proteins.pin", 1000),
        ("crux_filename_column.pin", 1442),
        ("msbooster_crlf.pin", 3758),
        ("msfragger_trailing_tabs.pin", 3758),
        ("msgf_default_direction.pin", 2101),
    ],
)
def test_real_files_equal_a_naive_reading(name, rows):
    path = data(f"pin/{name}")
    header, *lines = [line.split("\t") for line in path.read_text().splitlines() if not line.startswith("Default")]
    header = [column.lower() for column in header]
    features, psms, values = read(path, 2**16)
    assert len(psms) == rows
    assert not {"specid", "label", "scannr", "expmass", "calcmass", "filename", "precursor"} & set(features)
    assert np.array_equal(values, np.float32([[line[header.index(f)] for line in lines] for f in features]))
    proteins = slice(header.index("proteins"), None if header[-1] == "proteins" else header.index("proteins") + 1)
    assert [psm["proteins"] for psm in psms] == [
        [p for p in ";".join(line[proteins]).split(";") if p] for line in lines
    ]


def test_mutations_give_a_result_or_a_clear_error(tmp_path):
    rng, outcomes = random.Random(0), set()
    for _ in range(400):
        content = bytearray(CLEAN.encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content))
            content[at : at + rng.choice([0, 1, 9])] = rng.choice([b"", b"\t", b"\n", b'"', b"\xff", b"9e99", b","])
        try:
            outcomes.add(type(list(open_run(saved(tmp_path, bytes(content))).blocks(64))))
        except InputError as error:
            assert "run.pin" in str(error)
            outcomes.add(InputError)
    assert outcomes == {list, InputError}
