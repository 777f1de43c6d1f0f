"""Each compiled kernel against its twin in NumPy, Arrow or SciPy. All but Fido's must agree to the bit."""

import shutil

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import percogrid
from percogrid.engine import kernels, sorting
from percogrid.engine.errors import InputError
from percogrid.engine.formats.text.header import Header
from percogrid.engine.formats.text.rows import Layout, read_rows
from percogrid.engine.hashing import combine, hash_text
from percogrid.engine.loading.spectrum_columns import by_id
from percogrid.engine.naming.peptide_columns import parse_peptides
from percogrid.engine.naming.peptide_scan import scan_brackets
from percogrid.engine.prediction import network
from percogrid.engine.proteins import evidence
from percogrid.engine.proteins.fido.model import Fido, Limits
from percogrid.engine.proteins.fido.propagation import MAX_COUNTED
from percogrid.engine.proteins.graph import build_graph
from percogrid.engine.rescoring.compositions import PeptideCompositions
from support import tables

pytestmark = pytest.mark.skipif(not (kernels.library or shutil.which("cc")), reason="there is no C compiler")

PEPTIDE_PIECES = [*"ACKMn.-+1[](){}*é", "[+16]", "(ox)", "[Phospho]", "[UNIMOD:4]-", "K.", ".R", "/2", "PEPTIDE"]
ID_PIECES = [*"_.;:1té", "target", "Decoy", "TARGET", "de", "coy", "targe"]
FIELDS = ["1", "2.5", "", " ", "#", "a", "Aside", "a long text of words"]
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


@pytest.mark.parametrize("count", [1000, 1025, 70_000])
@pytest.mark.parametrize("kind", ["u8", "i8", "f8", "f4"])
def test_the_radix_sorts_agree_with_numpys(kind, count):
    rng = np.random.default_rng(count)
    any_bits = np.frombuffer(rng.bytes(8 * count), kind)[:count]
    extremes = [0, -0.0, np.nan, -np.nan, np.inf, -np.inf, 1e-45] if "f" in kind else [0, 1, np.iinfo(kind).max]
    for values in (
        any_bits,
        rng.choice(any_bits[: count // 30], count),
        rng.choice(np.array(extremes, kind), count),
        (2 ** rng.uniform(0, 62, count)).astype(kind),
        np.arange(2 * count).astype(kind)[::-2],
        np.ones(count, kind),
    ):
        assert np.array_equal(sorting.argsort(values), np.argsort(values, kind="stable"))
        assert np.array_equal(sorting.sort(values), np.sort(values), equal_nan=True)


def test_the_kernels_are_built_where_there_is_a_compiler():
    assert kernels.library


@given(st.lists(st.text(max_size=40)))
def test_hashes(texts):
    assert_twins(lambda: hash_text(pa.array(texts, pa.string())).tolist())


def test_combined_hashes():
    assert_twins(lambda: combine(np.arange(-2000, 2000), np.arange(8000)[::2], 7).tolist())


@given(st.lists(st.lists(st.sampled_from(ID_PIECES), max_size=7).map("".join), max_size=8), st.integers(0, 2))
def test_shortened_ids(ids, without_last):
    psms = pa.table({"psm_id": pa.array(["skipped", *ids]), "spectrum_file": ["a"] * (len(ids) + 1)})[1:]
    assert_twins(lambda: by_id(psms, without_last).tolist())


@given(st.lists(st.lists(st.sampled_from(FIELDS), min_size=2, max_size=6), max_size=4), st.sampled_from([2, 3]))
@example([["x", "1", "a", "b"], ["Aside", "1", "a", "b"]], 3)
@example([["x", "1", "a", "b"], ["Total", "1", "", ""]], 3)
@example([["x", "1", "a", "b", "", "c"], ["#", "1", "", ""]], 3)
@example([["x", "1", "a", "b", "", "c"], ["y", "2", "a", ""]], 3)
@example([["x", "1", "a", "b", "c"]], 2)
def test_lines_that_may_be_no_rows(tmp_path_factory, lines, run_on):
    path = tmp_path_factory.getbasetemp() / "lines.tsv"
    path.write_text("".join("\t".join(line) + "\n" for line in [["title"], "abcd", *lines]))
    layout = Layout([0, 2, 3], [1], run_on, aside=(0, "Aside"))
    header = Header(path, line=2, separator="\t", names=list("abcd"), columns={}, sample=[])

    def read():
        try:
            [block] = read_rows(header, layout, 2**16)
        except InputError as error:
            return str(error)
        columns = {at: column.to_pylist() for at, column in block.columns.items()}
        return columns, block.lines.tolist(), block.asides, block.findings

    assert_twins(read)


@given(st.lists(st.text("AKILXé", max_size=9), max_size=12))
@example(["K" * 300, "", "AK", "AKA", ""])
def test_inner_residues(texts):
    column = pa.array(["skipped", *texts], pa.string())[1:]
    assert_twins(lambda: PeptideCompositions.of(column, run=0).inner.tolist())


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
    path = tmp_path / "numbers.tsv"
    path.write_text("".join(f"{text}\tx\n" for text in texts))
    monkeypatch.delattr("pyarrow.csv.read_csv")
    [block] = read_rows(Header(path, 0, "\t", ["a", "b"], {}, []), Layout([1], [0], 1), 2**22)
    assert block.columns[0].to_pylist() == list(map(float, texts))


@pytest.mark.parametrize("grouping", [True, False])
def test_fido_on_exact_loose_and_weak_factors_within_rounding(grouping):
    rng = np.random.default_rng(2)
    sets = [rng.choice(12, rng.integers(1, 6)) + 12 * family for family in range(12) for _ in range(20)]
    sets += [rng.choice(100, size) for size in (2, 2, 3, 5, 9, 70)]
    lists = pa.array([[f"P{n}{twin}" for n in numbers for twin in "ab"[: 1 + (n % 9 == 0)]] for numbers in sets] * 2)
    peps = np.resize([1e-200, 0.01, 0.3, 0.9, 0.97, 0.97, 1], len(lists))[rng.permutation(len(lists))]
    peps[-1] = 0.01  # so that the widest is no weak one
    graph, _ = build_graph(evidence.collect(lists, np.zeros(len(lists), bool), peps, []))
    fido = Fido.build(graph, grouping, Limits(exact_clique=2**13, approximate_clique=16))
    assert fido.exact.tree.cells and len(fido.weak.variables) and np.diff(fido.loopy.loose.bounds).max() > MAX_COUNTED
    assert graph.entry_counts.max() > 1
    points = np.array([[0.01, 0, 0.5], [0.1, 0.01, 0.1], [0.7, 0.3, 0.9]])
    assert fido.log_odds(points) == pytest.approx(without_kernels(fido.log_odds, points), abs=1e-6)
    assert (fido.log_odds(points[1:2]) == fido.log_odds(points)[1]).all()  # whatever is in the other lanes


def test_the_network_on_any_tokens_and_where_its_numbers_would_overflow():
    rng = np.random.default_rng(3)
    kinds = len(network.shipped_weights()["counts"])
    mixed = [rng.integers(0, kinds, size, np.uint8).tobytes() for size in [*range(1, 63)] * 4]
    extreme = [bytes([token, other]) * 31 for token in range(kinds) for other in (token, 20)]
    assert_twins(lambda: network.predict_coordinates(pa.array(mixed + extreme, pa.binary())).tobytes())


@pytest.mark.parametrize("preset", ["classic", "sensitive"])
def test_a_whole_job(study, tmp_path, preset):
    def run(name):
        return percogrid.run(study[0], tmp_path / name, settings=percogrid.Settings(preset=preset)).datasets["sim0001"]

    compiled = run("compiled")
    plain = without_kernels(run, "plain")
    for level in ("psms", "peptides"):
        assert tables(compiled)[level].equals(tables(plain)[level])
    ours, twins = (tables(result)["proteins"] for result in (compiled, plain))
    assert ours["proteins"].equals(twins["proteins"])
    for name in ("probability", "q_value"):
        assert ours[name].to_numpy() == pytest.approx(twins[name].to_numpy(), abs=1e-8)
    rounded = dict.fromkeys(("fido", "proteins"))
    assert compiled.summary | rounded == plain.summary | rounded
