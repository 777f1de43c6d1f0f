"""Runs that spell their accessions differently, entrapment that is named like decoys, and slices of a database."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import searches
from several_searches import MASSES, PEPTIDES, Match, Spectra, pin

import percogrid
from percogrid import Settings
from percogrid.engine.combining.slices import ranking_score
from percogrid.engine.naming.decoys import only_marked
from percogrid.engine.naming.mark_tally import DecoyMarkTally
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.steps import compare
from support import assert_same_tables, read_rows, write_rows

CLASSIC = Settings(preset="classic")
QUICK = replace(CLASSIC, proteins=None)
UNIPROT = r"sp\|(P\d+)\|(\w+)"


def run(inputs, output, settings=CLASSIC, **options):
    [result] = percogrid.run(inputs, output, settings=settings, **options).datasets.values()
    return result


def codes(result):
    return {finding["code"] for finding in result.summary["findings"]}


def spelled(path, matches, form):
    """A PIN whose accessions have this form, in which \\1 is UniProt's accession and \\2 its entry name."""
    return write_rows(path, [[*row[:-1], re.sub(UNIPROT, form, row[-1])] for row in read_rows(pin(path, matches))])


def groups(result):
    return sorted(row["proteins"] for row in result.proteins(0.05).to_pylist())


@pytest.fixture(scope="module")
def injections():
    return [Spectra(seed, 500).search(1) for seed in (1, 2, 3)]


def pooled(folder, runs, forms, **options):
    paths = [spelled(folder / f"run{at}.pin", *pair) for at, pair in enumerate(zip(runs, forms, strict=True))]
    return run(paths, folder / "out", **options)


@pytest.mark.parametrize(
    ("whole", "short"),
    [
        (r"sp|\1|\2", r"\1"),
        (r"sp|\1|\2", r"\2"),
        (r"gi|7|ref|\1|", r"\1"),
        (r"mine_sp|\1|\2", r"mine_\1"),
    ],
)
def test_pooled_runs_get_one_spelling_of_accessions(tmp_path, injections, whole, short):
    result = pooled(tmp_path / "a", injections[:2], [whole, short])
    control = pooled(tmp_path / "b", injections[:2], [whole, whole])
    assert result.trusted
    # A protein that only one run has keeps that run's name.
    numbers = [
        sorted([re.search(r"P0*(\d+)", name)[1] for name in names] for names in groups(one))
        for one in (result, control)
    ]
    assert len(numbers[1]) > 100
    assert numbers[0] == numbers[1]


def test_with_a_fasta_even_a_protein_of_one_run_gets_its_whole_name(tmp_path, injections):
    entries = (f">sp|P{at:05}|P{at}_YEAST\n{''.join(PEPTIDES[10 * at : 10 * at + 10])}\n" for at in range(600))
    (fasta := tmp_path / "yeast.fasta").write_text("".join(entries), "utf-8")
    result = pooled(tmp_path, injections[:2], [r"\g<0>", r"\1"], fasta=fasta)
    for table in (result.psms(), result.proteins()):
        assert all("sp|" in name for names in table["proteins"].to_pylist() for name in names)


def test_fractions_without_a_common_peptide_get_one_spelling(tmp_path, injections):
    fractions = [[match for match in injections[0] if (match.mass > 1400) == is_heavy] for is_heavy in (False, True)]
    result = pooled(tmp_path / "a", fractions, [r"sp|\1|\2", r"\1"])
    assert len(groups(result)) == len(groups(pooled(tmp_path / "b", fractions, [r"\1", r"\1"])))


def test_the_runs_of_one_of_several_searches_get_one_spelling(tmp_path, injections):
    paths = [spelled(tmp_path / "a" / f"{at}.pin", injections[at], form) for at, form in enumerate([r"\g<0>", r"\1"])]
    paths.append(spelled(tmp_path / "b" / "0.pin", Spectra(1, 500).search(2), r"\1"))
    paths.append(spelled(tmp_path / "b" / "1.pin", Spectra(2, 500).search(2), r"\g<0>"))
    numbers = [re.search(r"P\d{5}", name)[0] for names in groups(run(paths, tmp_path / "out")) for name in names]
    assert len(set(numbers)) == len(numbers) > 100


def test_a_bare_accession_is_not_taken_for_its_entrapment_protein(tmp_path, injections):
    first = read_rows(pin(tmp_path / "a.pin", injections[0]))
    first = [[*row[:-1], row[-1].replace("sp|P0000", "entrapment_sp|P0000")] for row in first]
    paths = [write_rows(tmp_path / "a.pin", first), spelled(tmp_path / "b.pin", injections[1], r"\1")]
    rows = [row for row in run(paths, tmp_path / "out", QUICK).rows("psms") if row["run"] == "b"]
    names = {name for row in rows for name in row["proteins"]}
    assert any(name.startswith("sp|") for name in names)
    assert not any("entrapment" in name for name in names)


def test_pooled_runs_whose_accessions_cannot_be_united_give_no_trusted_proteins(tmp_path, injections):
    for name, settings in (("with", CLASSIC), ("without", QUICK)):
        result = pooled(tmp_path / name, injections, [r"\1", r"\1", r"\2"], settings=settings, strict=False)
        assert "unmatched-accessions" in codes(result)
        assert result.trusted == (name == "without")


def test_runs_of_one_spelling_or_of_two_species_need_no_further_pass(tmp_path, injections, monkeypatch):
    monkeypatch.setattr(compare, "list_words", None)
    other = [replace(match, protein=match.protein + 5000, sequence=f"P{match.sequence}") for match in injections[2]]
    result = pooled(tmp_path, [*injections[:2], other, Spectra(4, 5).search(1)], [r"\g<0>"] * 4, settings=QUICK)
    assert len(result.runs) == 4
    assert "unmatched-accessions" not in codes(result)


TARGETS = [f"P{number}" for number in range(40)]


@pytest.mark.parametrize("is_labelled", [False, True])
@pytest.mark.parametrize(
    ("entrapment", "decoy"),
    [
        ("random_{}", "decoy_{}"),
        ("SHUFFLE_{}", "{}_rev"),
        ("{}_shuffled", "DECOY_{}"),
        ("random_{}", "shuffled_{}"),
        ("entrapment_{}", "random_{}"),
        ("entrapment_{}", "{}_SHUFFLED"),
    ],
)
def test_a_mark_that_says_random_is_that_of_decoys_unless_they_have_another(entrapment, decoy, is_labelled):
    targets = TARGETS + [entrapment.format(f"{name}_{copy}") for name in TARGETS for copy in range(3)]
    decoys = list(map(decoy.format, targets))
    proteins = pa.array([[name] for name in [*targets[:-10], *decoys]])
    is_decoy = np.arange(len(proteins)) >= len(targets) - 10
    tally = DecoyMarkTally(None)
    tally.add(proteins, is_decoy & is_labelled)
    assert (only_marked(proteins, tally.marks) == is_decoy).all()
    assert tally.stacked_marks is None


def test_a_few_lookalikes_do_not_turn_random_decoys_into_entrapment():
    tally = DecoyMarkTally(None)
    names = [*TARGETS, "rev_a", "rev_b", "rev_c", *(f"random_{name}" for name in TARGETS)]
    tally.add(pa.array([[name] for name in names]), np.zeros(len(names), np.bool_))
    assert [mark.text for mark in tally.marks] == ["random_"]


def test_an_engine_may_add_random_decoys_to_a_database_with_its_own():
    database = TARGETS + [f"rev_{name}" for name in TARGETS]
    tally = DecoyMarkTally(None)
    tally.add(pa.array([[prefix + name] for prefix in ("", "random_") for name in database]), np.zeros(160, np.bool_))
    assert [mark.text for mark in tally.stacked_marks] == ["rev_", "random_"]


def test_a_pepxml_keeps_its_entrapment_matches(tmp_path):
    psms = searches.made_up(0)
    for number, psm in enumerate(psms):
        prefix = f"{'DECOY_' * psm.is_decoy}{'random_' * (number % 3 > 0)}"
        psms[number] = replace(psm, proteins=[f"{prefix}P{number % 40}"])
    (path := tmp_path / "a.pep.xml").write_text(searches.pepxml(psms), "utf-8")
    [record] = run(path, tmp_path / "out", QUICK, strict=False).summary["runs"]
    assert (record["psms_read"], record["decoys_read"]) == (len(psms), sum(psm.is_decoy for psm in psms))


class Candidates:
    """Spectra with all their candidates, of which a search lists the best two in its part of the database.

    Wrong candidates share some fragments with the right one, so they score higher in a good spectrum.
    """

    def __init__(self, count=2500):
        rng = np.random.default_rng(0)
        self.peptides = rng.integers(len(PEPTIDES), size=(count, 12))
        self.peptides[:, 0] = rng.integers(2000, size=count)
        self.is_decoy = rng.random((count, 12)) < 0.5
        is_known = rng.random(count) < 0.7
        self.is_decoy[is_known, 0] = False
        right = is_known * rng.gamma(4, 0.5, count)
        self.scores = rng.gumbel(1, 0.15, (count, 12)) + right[:, None] * rng.beta(1, 5, (count, 12))
        self.scores[is_known, 0] = (rng.gumbel(1, 0.15, count) + right)[is_known]
        self.truth = [PEPTIDES[at] if known else None for at, known in zip(self.peptides[:, 0], is_known, strict=True)]

    def search(self, path, parts, factor=1.0):
        """The PIN of some sixths of the proteins."""
        matches = []
        for scan, (peptides, is_decoy, scores) in enumerate(
            zip(self.peptides, self.is_decoy, self.scores, strict=True)
        ):
            listed = [at for at in np.argsort(-scores) if peptides[at] // 10 % 6 in parts]
            values = [*scores[listed], 0.8]
            mass = MASSES[peptides[0]]
            for rank, at in enumerate(listed[:2]):
                peptide = PEPTIDES[peptides[at]]
                sequence = f"{peptide[-2::-1]}K" if is_decoy[at] else peptide
                features = factor * values[rank], 1 - values[rank + 1] / values[rank], -rank
                matches.append(
                    Match(scan, 2, mass, 0, sequence, mass, peptides[at] // 10, bool(is_decoy[at]), features)
                )
        return pin(path, matches)


@pytest.fixture(scope="module")
def candidates():
    return Candidates()


@pytest.fixture(scope="module")
def whole(candidates, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return run(candidates.search(folder / "a.pin", range(6)), folder / "out", QUICK)


@pytest.mark.parametrize("slices", [[(0, 1, 2, 3), (2, 3, 4, 5)], [(0, 1), (2, 3), (4, 5)]], ids=["overlap", "apart"])
def test_slices_find_as_much_as_the_whole_search_at_a_true_error_rate(tmp_path, candidates, whole, slices):
    result = run([candidates.search(tmp_path / f"{parts[0]}.pin", parts) for parts in slices], tmp_path / "out", QUICK)
    assert result.trusted
    assert (result.path / "model.json").exists()
    assert len(result.psms()) == len(whole.psms())
    assert len(result.psms(0.01)) >= 0.97 * len(whole.psms(0.01))
    for q in (0.01, 0.05):
        rows = result.psms(q).to_pylist()
        errors = sum(candidates.truth[row["scan"]] != row["sequence"] for row in rows)
        assert errors <= q * len(rows) + 2.5 * np.sqrt(2 * q * len(rows))  # both counts are noisy


def test_neither_order_nor_the_size_of_parts_changes_which_slice_has_a_spectrum(tmp_path, candidates, monkeypatch):
    paths = [candidates.search(tmp_path / f"{start}.pin", range(start, start + 4)) for start in (0, 2)]
    result = run(paths, tmp_path / "a", QUICK)
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(2**18))
    assert_same_tables(result, run(paths[::-1], tmp_path / "b", QUICK))


@pytest.mark.parametrize(("parts", "factor"), [(range(2, 6), 1.1), (range(6), 1)], ids=["other scores", "all proteins"])
def test_searches_that_are_no_slices_of_one_keep_their_own_models(tmp_path, candidates, parts, factor):
    paths = [candidates.search(tmp_path / "a.pin", range(4)), candidates.search(tmp_path / "b.pin", parts, factor)]
    assert len(list((run(paths, tmp_path / "out", QUICK).path / "models").iterdir())) == 2


@pytest.mark.parametrize(
    ("features", "expected"),
    [
        (["lnExpect", "deltCn", "Xcorr"], "Xcorr"),
        (["log10_evalue", "hyperscore", "delta_hyperscore"], "hyperscore"),
        (["ln(delta_next)", "ln(hyperscore)"], "ln(hyperscore)"),
        (["DeNovoScore", "RawScore", "lnEValue"], "RawScore"),
        (["lnExpect", "deltCn"], None),
    ],
)
def test_slices_are_compared_by_a_score_that_does_not_depend_on_the_database(features, expected):
    assert ranking_score(features) == expected
