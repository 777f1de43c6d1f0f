"""Each compiled kernel against its twin in NumPy, Arrow or SciPy. They must agree to the bit."""

import shutil

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import percogrid
from percogrid.engine import kernels
from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.header import Header
from percogrid.engine.formats.text.rows import Layout, read_rows
from percogrid.engine.hashing import hash_text
from percogrid.engine.naming.peptide_columns import parse_peptides
from percogrid.engine.naming.peptide_scan import scan_brackets
from percogrid.engine.prediction import network
from percogrid.engine.proteins.fido.sparse import SparseRows
from support import assert_same_tables

pytestmark = pytest.mark.skipif(not (kernels.library or shutil.which("cc")), reason="there is no C compiler")

PEPTIDE_PIECES = [*"ACKMn.-+1[](){}*é", "[+16]", "(ox)", "[Phospho]", "[UNIMOD:4]-", "K.", ".R", "/2", "PEPTIDE"]
peptides = st.lists(st.lists(st.sampled_from(PEPTIDE_PIECES), max_size=9).map("".join), max_size=12)
numbers = st.one_of(
    st.from_regex(r"-?[0-9]{0,12}\.?[0-9]{0,12}([eE][-+]?[0-9]{1,3})?", fullmatch=True),
    st.floats().map(repr),
    st.sampled_from(["9007199254740993", "1e23", "-0.0", "0.1e-22", "18446744073709551617", "1e", " 1", "1,5", "+1"]),
)


def without_kernels(call, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "library", None)
        return call(*arguments)


def assert_twins(call, *arguments):
    assert call(*arguments) == without_kernels(call, *arguments)


def test_the_kernels_are_built_where_there_is_a_compiler():
    assert kernels.library


@given(st.lists(st.text(max_size=40)))
def test_hashes(texts):
    assert_twins(lambda: hash_text(pa.array(texts, pa.string())).tolist())


@given(peptides)
@example(["*A*A*A*", "*", "*", "A[", "]A[K", "[[A]K]R"])
def test_peptides(texts):
    column = pa.array(["skipped", *texts], pa.string())[1:]
    assert_twins(lambda: [values.tolist() for values in vars(parse_peptides(column)).values()])
    assert_twins(lambda: [values.tolist() for values in scan_brackets(column)])


@given(st.lists(st.tuples(numbers, st.text("ab é\x01\t", max_size=4)), min_size=1, max_size=3))
def test_fields(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "fields.tsv"
    path.write_text("".join(f"x\t{number}\tunused\t{text}\n\n" for number, text in rows), "utf-8")

    def read():
        try:
            [block] = read_rows(Header(path, 0, "\t", list("abcd"), {}, []), Layout([0, 3], [1], 3), 2**16)
        except InputError as error:
            return str(error)
        return {at: repr(column.to_pylist()) for at, column in block.columns.items()}

    assert_twins(read)


def test_plain_numbers_are_rounded_as_python_rounds_them(tmp_path, monkeypatch):
    rng = np.random.default_rng(1)
    values = rng.normal(size=50_000) * 10.0 ** rng.integers(-8, 8, 50_000)
    texts = [
        f"{value:.{at % 15}{'fe'[at % 2]}}" if at % 50 else repr(value) for at, value in enumerate(values.tolist())
    ]
    (path := tmp_path / "numbers.tsv").write_text("".join(f"{text}\tx\n" for text in texts))
    monkeypatch.delattr("pyarrow.csv.read_csv")
    [block] = read_rows(Header(path, 0, "\t", ["a", "b"], {}, []), Layout([1], [0], 1), 2**22)
    assert block.columns[0].to_pylist() == list(map(float, texts))


@pytest.mark.parametrize("width", [(), (1,), (7,)])
def test_sparse_products(width):
    rng = np.random.default_rng(2)
    rows, columns, values = rng.integers(0, 40, 900), rng.integers(0, 30, 900), rng.integers(-3, 9, 900)
    matrix, dense, naive = (
        SparseRows.of(rows, columns, values, (45, 30)),
        rng.normal(size=(30, *width)),
        np.zeros((45, 30)),
    )
    np.add.at(naive, (rows, columns), values)
    assert matrix.rows(5, 43) @ dense == pytest.approx(naive[5:43] @ dense)
    assert_twins(lambda: (matrix @ dense).tolist())


def test_the_network_on_any_tokens_and_where_its_numbers_would_overflow():
    rng, kinds = np.random.default_rng(3), len(network.shipped_weights()["counts"])
    mixed = [rng.integers(0, kinds, size, np.uint8).tobytes() for size in [*range(1, 63)] * 4]
    extreme = [bytes([token, other]) * 31 for token in range(kinds) for other in (token, 20)]
    assert_twins(lambda: network.predict_coordinates(pa.array(mixed + extreme, pa.binary())).tobytes())


@pytest.mark.parametrize("preset", ["classic", "sensitive"])
def test_a_whole_job(study, tmp_path, preset):
    def run(name):
        return percogrid.run(study[0], tmp_path / name, settings=percogrid.Settings(preset=preset)).datasets["sim0001"]

    compiled, plain = run("compiled"), without_kernels(run, "plain")
    assert_same_tables(compiled, plain)
    assert compiled.summary == plain.summary
