"""Abundances, against known ratios, plain sums and the tables that other programs write."""

import csv
import gzip
import shutil
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

import amounts
import ms3
import percogrid
from amounts import QUICK, abundances, errors_of, ratios_of
from percogrid import InputError, UsageError
from percogrid.engine.quantification.design import DescribedRow, isobaric_design, label_free_design
from percogrid.nodes.store.budget import Budget
from percogrid.scheduler.steps import exchange
from support import data, percogrid_command, read_rows, write_rows

TABLES = ("protein_abundances", "peptide_abundances", "ion_intensities")


@pytest.fixture(scope="module")
def tmt(tmp_path_factory):
    return amounts.isobaric(tmp_path_factory.mktemp("tmt"))


@pytest.fixture(scope="module")
def lfq(tmp_path_factory):
    return amounts.label_free(tmp_path_factory.mktemp("lfq"))


@pytest.fixture(scope="module")
def joined(tmt, tmp_path_factory):
    return tmt.run(tmp_path_factory.mktemp("out"), reference="pool")


@pytest.fixture(scope="module")
def unlabelled(lfq, tmp_path_factory):
    return lfq.run(tmp_path_factory.mktemp("out"))


def table(result, name):
    return pq.read_table(result.path / f"{name}.parquet")


def codes(result):
    return {finding["code"]: finding["severity"] for finding in result.findings}


def edited(path, copy, edit):
    header, *rows = read_rows(path)
    return write_rows(copy, [header, *filter(None, map(edit, rows))])


def test_plexes_that_are_joined_through_the_reference_give_the_known_ratios(joined, tmt):
    errors = errors_of(joined, tmt)
    assert len(errors) >= 145 and abs(np.median(errors)) < 0.02 and np.abs(errors).max() < 0.25
    assert set(table(joined, "protein_abundances")["sample"].to_pylist()) == set(tmt.conditions)


def test_plexes_of_unlike_conditions_are_joined_through_their_common_sample_unasked(joined, tmt, tmp_path):
    """The plexes hold A and B as 6 to 3 and 3 to 6, so their means would take a ninth off each ratio."""
    result = tmt.run(tmp_path)
    assert result.summary["quantification"]["reference"] == "pool"
    assert codes(result)["reference-inferred"] == "note"
    assert abundances(result) == abundances(joined)


@pytest.mark.parametrize(
    ("plexes", "reference", "finding"),
    [
        (["A A B B pool", "A A B B pool"], None, ("plexes-joined-by-mean", "note")),
        (["A A A A A B B B B pool", "A A A A B B B B B pool"], None, ("plexes-joined-by-mean", "note")),
        (["A A A B pool", "A B B B pool"], "pool", ("reference-inferred", "note")),
        (["A B pool", "C D pool"], "pool", ("reference-inferred", "note")),
        (["A A A B", "A B B B"], None, ("plexes-joined-by-mean", "note")),
    ],
)
def test_what_joins_plexes_without_a_named_reference(plexes, reference, finding):
    design = isobaric_design(described_plexes(plexes), None)
    assert design.reference == reference
    assert [(found["code"], found["severity"]) for found in design.findings] == [finding]


def test_unlike_plexes_without_a_common_sample_give_the_known_ratios(tmt, tmp_path):
    """Their plain means would take a ninth off each ratio, which is 0.22 of the largest."""

    def without_pool(row):
        return [*row[:4], "empty", "empty"] if row[4] == "pool" else row

    result = tmt.run(tmp_path, samples=edited(tmt.samples, tmp_path / "samples.tsv", without_pool))
    assert result.summary["quantification"]["is_mean_weighted"]
    fourfold = replace(tmt, truth={protein: ratio for protein, ratio in tmt.truth.items() if ratio == 2})
    errors = errors_of(result, fourfold)
    assert len(errors) >= 20 and abs(np.median(errors)) < 0.04


def test_plexes_that_share_neither_a_sample_nor_a_condition_are_refused():
    with pytest.raises(InputError, match="separate datasets"):
        isobaric_design(described_plexes(["A A blank", "B B blank"]), None)


def test_reporters_of_another_study_are_refused_as_such(tmt, tmp_path):
    with pytest.raises(percogrid.PercogridError, match="no intensities"):
        tmt.run(tmp_path, quantify=data("quant/study_reporters"))


def test_unlike_plexes_with_several_common_samples_need_a_named_reference():
    rows = described_plexes(["A A pool mix", "B B pool mix"])
    with pytest.raises(InputError, match="--reference"):
        isobaric_design(rows, None)
    assert isobaric_design(rows, "mix").findings == []


@pytest.mark.parametrize("column", ["genotype", "Experimental group"])
def test_unlike_plexes_are_seen_whatever_the_conditions_are_called(column):
    assert isobaric_design(described_plexes(["A A A B", "A B B B"], column), None).is_mean_weighted
    assert not isobaric_design(described_plexes(["A A A B", "A B B B"], "batch"), None).is_mean_weighted
    assert isobaric_design(described_plexes(["A A B B pool", "A A B B pool"], column), None).reference is None


def test_a_common_sample_joins_plexes_that_are_not_known_to_be_alike():
    assert isobaric_design(described_plexes(["A B C pool", "D E F pool"], "remark"), None).reference == "pool"


def test_a_blank_has_no_weight_in_the_mean_of_like_plexes():
    design = isobaric_design(described_plexes(["A A B B IgG Washington", "A A B B blank_2 Washington"]), None)
    assert (design.bridge_weights, design.is_mean_weighted) == ([[1, 1, 1, 1, 0, 1]] * 2, False)


def test_only_a_numbered_empty_channel_is_no_sample():
    design = isobaric_design(described_plexes(["Empty_vec1 EmptyV3 empty Empty_4 empty_set1_127N unused2"]), None)
    assert set(design.samples) == {"Empty_vec1", "EmptyV3"}


@pytest.mark.parametrize(
    "cells",
    [
        [{"sample": "m1"}, {"sample": ""}],
        [{"experiment": "m1", "fraction": "1"}, {"experiment": "m1", "fraction": "2"}],
    ],
)
def test_a_run_that_may_be_a_fraction_needs_its_sample(cells):
    with pytest.raises(InputError, match=r"line \d: the run [ab] has no sample"):
        label_free_design({run: [DescribedRow("line 2", row)] for run, row in zip("ab", cells, strict=True)}, None)


def test_a_blank_needs_no_sample():
    rows = {"a": [DescribedRow("", {"sample": "m1"})], "b": [DescribedRow("", {"sample": "", "type": "blank"})]}
    assert list(label_free_design(rows, None).samples) == ["b", "m1"]


def test_a_blank_that_the_intensities_lack_is_a_sample_without_abundances(lfq, tmp_path):
    wash = amounts.write_search(tmp_path / "wash_1.pin", [], np.random.default_rng(0))
    options = {"quantify": lfq.intensities, "samples": lfq.samples, "settings": amounts.QUICK}
    [result] = percogrid.run([lfq.searches, wash], tmp_path / "out", **options).datasets.values()
    assert "empty-samples" in {finding["code"] for finding in result.findings}
    assert set(table(result, "protein_abundances")["sample"].to_pylist()) == set(lfq.conditions)


def described_plexes(plexes, column="condition"):
    """A run for each text, with a channel for each word. A letter is a condition, and a longer word a sample too."""
    rows = defaultdict(list)
    for plex, words in enumerate(plexes):
        for channel, word in zip(amounts.CHANNELS, words.split(), strict=False):
            sample = word if len(word) > 1 else f"{plex}_{channel}"
            rows[f"run{plex}"].append(DescribedRow("", {"channel": channel, "sample": sample, column: word}))
    return rows


def test_a_study_without_accepted_peptides_has_no_abundances_and_says_so(tmp_path):
    ions = write_rows(tmp_path / "ions.tsv", [["run", "peptide", "intensity"], ["BSA1", "AEFVEVTK", "5200"]])
    [result] = percogrid.run(data("bsa/BSA1.pin"), tmp_path / "out", quantify=ions, settings=QUICK).datasets.values()
    [finding] = [finding for finding in result.findings if finding["code"] == "empty-samples"]
    assert finding["advice"] and len(table(result, "peptide_abundances")) == 0


def test_plexes_of_one_condition_are_joined_through_their_means(tmt, tmp_path):
    rows = edited(tmt.samples, tmp_path / "samples.tsv", lambda row: [*row[:5], "same"])
    result = tmt.run(tmp_path, samples=rows)
    assert codes(result)["plexes-joined-by-mean"] == "note"
    for by_sample in abundances(result).values():
        plexes = [[2**value for sample, value in by_sample.items() if sample[1] == plex] for plex in "12"]
        assert not all(plexes) or np.mean(plexes[0]) == pytest.approx(np.mean(plexes[1]), rel=0.1)


def test_a_channel_is_the_plain_sum_of_the_pure_spectra_less_its_offset(joined, tmt):
    sums = defaultdict(lambda: np.zeros(10))
    impure = 0
    accepted = set(joined.peptides(0.01)["proforma"].to_pylist())
    for psm in joined.rows("psms", 0.01):
        row = next(
            (row for row in read_rows(tmt.intensities / f"{psm['run']}.tsv") if row[0] == str(psm["scan"])), None
        )
        if row and psm["proforma"] in accepted:
            impure += float(row[-1]) < 0.5
            sums[psm["run"][:5], psm["proteins"][0]] += np.array(row[1:11], float) * (float(row[-1]) >= 0.5)
    record = joined.summary["quantification"]
    offsets = {
        (place["plex"], place["channel"]): place["offset"]
        for sample in record["samples"]
        for place in sample["measurements"]
    }
    found = abundances(joined)
    compared = 0
    for (plex, protein), values in sums.items():
        if values.any() and protein in found:
            normalised = np.log2(values) - [offsets[plex, channel] for channel in record["plexes"][plex]]
            ours = np.array([found[protein][sample] for sample in record["plexes"][plex].values()])
            assert ours - ours[-1] == pytest.approx(normalised - normalised[-1], abs=1e-5)
            compared += 1
    assert compared > 280
    ledger = record["psms"]
    assert ledger["dropped"]["interference"] == impure
    assert ledger["read"] == len(joined.psms(0.01)) == ledger["kept"] + sum(ledger["dropped"].values())
    assert sum(run["quantified_psms"]["kept"] for run in joined.summary["runs"]) == ledger["kept"]


def test_label_free_samples_are_normalised_on_the_unchanged_majority(unlabelled, lfq):
    """A third of the proteins rise, which would move a median by a quarter."""
    errors = errors_of(unlabelled, lfq)
    assert len(errors) >= 140 and abs(np.median(errors)) < 0.04 and np.median(np.abs(errors)) < 0.1


def test_a_missing_value_stays_missing(unlabelled, lfq):
    given = {(row[1], row[0].removeprefix("run_")) for row in read_rows(lfq.intensities)[1:]}
    rows = table(unlabelled, "peptide_abundances")
    assert set(zip(rows["proforma"].to_pylist(), rows["sample"].to_pylist(), strict=True)) == given
    assert np.isfinite(rows["log2_abundance"].to_numpy()).all()


def test_without_normalisation_a_peptide_has_its_intensity_and_a_sample_the_name_of_its_run(lfq, tmp_path):
    rows = table(lfq.run(tmp_path, samples=None, normalise=False), "peptide_abundances").to_pylist()
    expected = {(peptide, run): np.log2(float(value)) for run, peptide, _, value in read_rows(lfq.intensities)[1:]}
    assert {(row["proforma"], row["sample"]): row["log2_abundance"] for row in rows} == pytest.approx(expected)


@pytest.mark.parametrize(("fractions", "joins"), [("12", np.sum), ("11", np.mean)])
def test_fractions_are_added_up_and_repeated_injections_averaged(lfq, tmp_path, fractions, joins):
    rows = [["run", "sample", "fraction"], *([f"run_A{at + 1}", "A", fractions[at]] for at in range(2))]
    result = lfq.run(tmp_path, samples=write_rows(tmp_path / "samples.tsv", rows), normalise=False)
    given = defaultdict(list)
    for run, peptide, _, value in read_rows(lfq.intensities)[1:]:
        if run in ("run_A1", "run_A2"):
            given[peptide].append(float(value))
    found = {
        row["proforma"]: row["log2_abundance"]
        for row in table(result, "peptide_abundances").to_pylist()
        if row["sample"] == "A"
    }
    assert found == pytest.approx({peptide: np.log2(joins(values)) for peptide, values in given.items()})


@pytest.mark.parametrize("kind", ["tmt", "lfq"])
def test_small_ranges_and_bundles_give_the_same_tables(kind, request, tmp_path, monkeypatch):
    expected = request.getfixturevalue({"tmt": "joined", "lfq": "unlabelled"}[kind])
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(40_000))
    monkeypatch.setattr(exchange, "FAN_OUT", 3)
    options = {"reference": "pool"} if kind == "tmt" else {}
    result = request.getfixturevalue(kind).run(tmp_path, execution=percogrid.Execution(memory_limit="1GB"), **options)
    assert (result.path / "peptide_abundances.parquet").is_dir()
    assert all(table(result, name).equals(table(expected, name)) for name in TABLES)


def test_added_to_a_finished_job_it_trains_nothing_and_is_not_dropped_unasked(lfq, unlabelled, tmp_path, built):
    lfq.run(tmp_path, quantify=None)
    kinds = built(lfq.run, tmp_path)
    assert kinds["run"] == 1 and not kinds.keys() & {"sample", "fold", "model", "derived"}
    assert table(percogrid.open_result(tmp_path), "protein_abundances").equals(table(unlabelled, "protein_abundances"))
    assert not built(lfq.run, tmp_path)
    with pytest.raises(UsageError, match="--quantify"):
        lfq.run(tmp_path, quantify=None)
    renamed = edited(lfq.samples, tmp_path / "samples.tsv", lambda row: [row[0], row[1].lower(), row[2]])
    assert "a1" in table(lfq.run(tmp_path, samples=renamed), "protein_abundances")["sample"].to_pylist()


def test_a_manifest_gives_each_dataset_its_intensities(tmt, lfq, joined, unlabelled, tmp_path):
    rows = [["dataset", "target", "quantify", "reference"]]
    rows += [
        ["tmt", str(tmt.searches), str(tmt.intensities), "pool"],
        ["lfq", str(lfq.searches), str(lfq.intensities), ""],
    ]
    rows.append(["plain", str(lfq.searches / "run_A1.pin"), "", ""])
    described = [[row[0], "", "", "", *row[1:]] for row in read_rows(lfq.samples)[1:]]
    samples = write_rows(tmp_path / "samples.tsv", read_rows(tmt.samples) + described)
    job = percogrid.run(
        output=tmp_path / "out", manifest=write_rows(tmp_path / "m.tsv", rows), samples=samples, settings=QUICK
    )
    assert abundances(job.datasets["tmt"]) == abundances(joined)
    assert abundances(job.datasets["lfq"]) == abundances(unlabelled)
    assert "quantification" not in job.datasets["plain"].summary


def test_sdrf_says_which_channel_is_which_sample(tmt, joined, tmp_path):
    rows = [
        ["source name", "comment[data file]", "comment[label]", "comment[fraction identifier]", "factor value[dose]"]
    ]
    for run, _, fraction, channel, sample, condition in read_rows(tmt.samples)[1:]:
        rows.append([sample, f"{run}.raw", f"NT=TMT{channel};AC=PRIDE:0000285", fraction, condition])
    result = tmt.run(tmp_path, samples=write_rows(tmp_path / "study.sdrf.tsv", rows), reference="Pool")
    assert abundances(result) == abundances(joined)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda row: row[3] != "127C" and row, r"plex1_f1\.tsv.*channel 127C"),
        (lambda row: (row[3] != "127C" or row[0] != "plex2_f2") and row, "127C of the plex plex2"),
        (lambda row: [*row[:4], "" if row[3] == "128N" else row[4], row[5]], "line 5: the channel 128N.*no sample"),
        (
            lambda row: [*row[:4], "other" if row[1:4:2] == ["plex2", "131"] else row[4], row[5]],
            "plex2 has no sample 'pool'",
        ),
        (lambda row: [*row[:3], row[3].replace("130C", "131C"), *row[4:]], "no channel 131C"),
        (lambda row: [*row[:3], row[3].replace("126", "light"), *row[4:]], "line 2: 'light'"),
        (lambda row: [*row[:4], row[4].replace("B20", "A10"), row[5]], "the sample 'A10'.*condition"),
        (lambda row: row[0] != "plex1_f2" and row, "which channel of plex1_f2"),
    ],
)
def test_a_design_that_does_not_fit_is_refused_with_its_cause(tmt, joined, tmp_path, edit, cause):
    before = table(joined, "protein_abundances")
    with pytest.raises(InputError, match=cause):
        tmt.run(joined.path.parent, samples=edited(tmt.samples, tmp_path / "samples.tsv", edit), reference="pool")
    assert table(joined, "protein_abundances").equals(before)


def test_a_channel_that_is_said_to_be_empty_is_left_out(tmt, tmp_path):
    samples = edited(
        tmt.samples, tmp_path / "samples.tsv", lambda row: [*row[:4], "empty", ""] if row[3] == "126" else row
    )
    result = tmt.run(tmp_path, samples=samples, reference="pool")
    assert set(table(result, "protein_abundances")["sample"].to_pylist()) == set(tmt.conditions) - {"A10", "B20"}


def test_intensities_of_other_runs_are_refused(lfq, tmp_path):
    lacking = edited(lfq.intensities, tmp_path / "ions.tsv", lambda row: [row[0].replace("B2", "C2"), *row[1:]])
    done = percogrid_command("run", lfq.searches, "--quantify", lacking, "--preset", "classic", "-o", tmp_path / "out")
    assert done.returncode == 2 and "run_B2" in done.stderr and "run_C2" in done.stderr
    foreign = amounts.label_free(tmp_path / "other", seed=2).intensities
    with pytest.raises(InputError, match=r"ions\.tsv: for the run run_A1.*another run"):
        lfq.run(tmp_path / "out", quantify=foreign)
    assert not (tmp_path / "out" / "searches").exists()


def test_a_run_with_two_tables_is_refused_and_further_runs_are_named(lfq, unlabelled, tmp_path):
    more = write_rows(tmp_path / "tables" / "ions.tsv", [*read_rows(lfq.intensities), ["wash", "PEPTIDEK", "2", "1e6"]])
    (more.parent / "settings.json").write_text("{}")
    result = lfq.run(tmp_path / "out", quantify=more.parent)
    assert "unused-intensities" in codes(result) and abundances(result) == abundances(unlabelled)
    shutil.copy(more, more.with_name("again.tsv"))
    with pytest.raises(InputError, match=r"again\.tsv.*ions\.tsv"):
        lfq.run(tmp_path / "out", quantify=more.parent)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"quantify": "nowhere"}, "nowhere: does not exist"),
        ({"quantify": "inputs"}, "--quantify inputs"),
        ({"quantify": "spectra"}, "--spectra"),
        ({"quantify": None, "reference": "pool"}, "--quantify"),
    ],
)
def test_a_source_without_intensities_is_refused_before_any_work(lfq, tmp_path, options, cause):
    with pytest.raises(UsageError, match=cause):
        lfq.run(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_group_is_measured_by_its_unique_peptides_also_in_another_spelling(tmp_path):
    """A and B share a peptide that is far brighter than theirs, and the table has no fixed modification."""
    rng = np.random.default_rng(0)
    ions = [(peptide, 2, [f"P{at // 2}"]) for at, peptide in enumerate(amounts.random_peptides(rng, 300))]
    ours = {"AAC[57.0215]DEFGIK": "A", "n[42.0106]M[15.9949]EEEDDDFK": "A", "GGGHHHNNNK": "B", "TTTVVVWWWK": "B"}
    ions += [*((peptide, 2, [protein]) for peptide, protein in ours.items()), ("SSSQQQPPPK", 2, ["A", "B"])]
    theirs = {"AACDEFGLK": 100, "_(ac)M(ox)EEEDDDFK_": 28, "MEEEDDDFK": 7777, "GGGHHHNNNK": 64, "SSSQQQPPPK": 1e5}
    rows = [
        ["one", peptide, "2", str(theirs.get(peptide, 1000))] for peptide in [*theirs, *(ion[0] for ion in ions[:300])]
    ]
    given = write_rows(tmp_path / "ions.tsv", [["run", "peptide", "charge", "intensity"], *rows])
    search = amounts.write_search(tmp_path / "one.pin", ions, rng)
    result = percogrid.run(search, tmp_path / "out", quantify=given, settings=QUICK).datasets["one"]
    assert [abundances(result)[name]["one"] for name in "AB"] == pytest.approx([7, 6])
    shared = [row for row in table(result, "peptide_groups").to_pylist() if row["proforma"] == "SSSQQQPPPK"]
    assert sorted((row["is_unique"], row["is_razor"]) for row in shared) == [(False, False), (False, True)]


def test_the_mixture_of_three_species_has_its_designed_ratios(tmp_path):
    """directLFQ's median errors on these ions are 0.29, 0.30 and 0.65, on 2,260, 742 and 139 proteins."""
    given = data("quant/hye_dda_ions.tsv.gz")
    runs = amounts.searches_of_ions(given, tmp_path / "hye")
    result = percogrid.run(tmp_path / "hye", tmp_path / "out", quantify=given, settings=QUICK).datasets["hye"]
    ratios = ratios_of(abundances(result), runs[:3], runs[3:])
    for species, truth, most, count in (("HUMAN", 0, 0.22, 2260), ("YEAST", 1, 0.30, 742), ("ECOLI", -2, 0.65, 139)):
        errors = np.array([ratio - truth for name, ratio in ratios.items() if name.endswith(species)])
        assert len(errors) >= 0.95 * count and np.median(np.abs(errors)) <= most and abs(np.median(errors)) < 0.1


def test_a_protein_of_one_pool_gets_no_abundance_through_the_other_pool(tmp_path):
    given = data("quant/iprg2016_fragpipe_combined_ion.tsv.gz")
    [result] = percogrid.run(data("iprg2016_sage"), tmp_path, quantify=given, settings=QUICK).datasets.values()
    proteins = {row["proforma"]: row["proteins"] for row in result.rows("peptides", 0.01)}
    of_pool_a = defaultdict(int)  # peptides in each sample that no protein of pool B has
    for row in table(result, "peptide_abundances").to_pylist():
        if not any(name.endswith("poolB") for name in proteins[row["proforma"]]):
            for name in proteins[row["proforma"]]:
                of_pool_a[name, row["sample"]] += 1
    groups = {row["group"]: row["proteins"] for row in result.rows("proteins", 0.01)}
    in_samples = defaultdict(int)
    for row in table(result, "protein_abundances").to_pylist():
        if all(name.endswith("poolA") for name in groups[row["group"]]):
            in_samples[row["sample"][0]] += 1
            own = max(of_pool_a[name, row["sample"]] for name in groups[row["group"]])
            assert row["sample"][0] == "A" or row["n_peptides"] <= own
    assert in_samples["A"] > 400 and in_samples["B"] < 20


def test_real_reporters_of_another_fraction_are_refused_under_the_right_name(tmp_path):
    with data("quant/study_samples.tsv").open() as handle:
        rows = [row for row in csv.reader(handle, delimiter="\t") if row[0] in ("run", "W_S1_01")]
    options = {
        "samples": write_rows(tmp_path / "samples.tsv", rows),
        "settings": percogrid.Settings(preset="classic", proteins=None),
    }
    search = data("study/W_S1_01.pin.gz")
    [result] = percogrid.run(
        search, tmp_path / "out", quantify=data("quant/study_reporters"), **options
    ).datasets.values()
    assert "no intensity" not in result.summary["quantification"]["psms"]["dropped"]
    wrong = shutil.copy(data("quant/study_reporters/W_S2_01.tsv.gz"), tmp_path / "W_S1_01.tsv.gz")
    with pytest.raises(InputError, match="another run"):
        percogrid.run(search, tmp_path / "out", quantify=wrong, **options)


def test_reporters_from_spectra_equal_a_plain_lookup(tmp_path):
    from pyteomics import mgf

    channels = {"126": 126.127726, "127C": 127.131081, "128C": 128.134436, "129C": 129.13779, "130C": 130.141145}
    rows = [["run", "channel", "sample"], *(["tmt_f13", channel, f"s{channel}"] for channel in channels)]
    spectra = data("spectra/tmt_f13.mgf.gz")
    options = {"spectra": spectra, "quantify": "spectra", "samples": write_rows(tmp_path / "samples.tsv", rows)}
    [result] = percogrid.run(data("spectra/tmt_f13.pin.gz"), tmp_path / "out", **options).datasets.values()
    with gzip.open(spectra, "rt") as handle:
        by_scan = {int(spectrum["params"]["scans"]): spectrum for spectrum in mgf.MGF(handle)}
    accepted = set(result.peptides(0.01)["proforma"].to_pylist())
    expected = defaultdict(lambda: np.zeros(5))
    for psm in (psm for psm in result.rows("psms", 0.01) if psm["proforma"] in accepted):
        mz, heights = (by_scan[psm["scan"]][f"{name} array"] for name in ("m/z", "intensity"))
        expected[psm["proforma"], psm["charge"]] += [
            heights[abs(mz - at) <= 0.003].max(initial=0) for at in channels.values()
        ]
    found = {
        (row["proforma"], row["charge"]): [row[name] or 0 for name in channels]
        for row in table(result, "ion_intensities").to_pylist()
    }
    assert len(found) > 100 and found.keys() == {ion for ion, sums in expected.items() if sums.any()}
    assert all(found[ion] == pytest.approx(expected[ion]) for ion in found)


def test_the_precursor_intensities_of_a_search_are_said_to_be_rough(tmp_path):
    settings = percogrid.Settings(preset="classic", proteins=None)
    search = data("maxquant/hela_msms.txt.gz")
    [result] = percogrid.run(search, tmp_path, quantify="inputs", settings=settings).datasets.values()
    with gzip.open(search, "rt") as handle:
        rows = csv.DictReader(handle, delimiter="\t")
        given = {
            (int(row["Scan number"]), row["Sequence"]): float(row["Precursor Intensity"] or 0)
            for row in rows
            if "SECPEP" not in row["Type"]
        }
    expected = defaultdict(float)
    for psm in result.rows("psms", 0.01):
        ion = (psm["proforma"], psm["charge"])
        expected[ion] = max(expected[ion], given.get((psm["scan"], psm["sequence"]), 0))
    ions = table(result, "ion_intensities").to_pylist()
    assert len(ions) > 5000 and all(row["intensity"] == expected[row["proforma"], row["charge"]] for row in ions)
    assert codes(result)["rough-intensities"] == "warning"


def _four_channels(path, run):
    rows = [[run, channel, f"s{channel}"] for channel in ("114", "115", "116", "117")]
    return write_rows(path, [["run", "channel", "sample"], *rows])


def test_a_second_peptide_does_not_get_the_reporters_of_the_first(tmp_path):
    with gzip.open(data("maxquant/hela_msms.txt.gz"), "rt") as handle:
        header, *rows = csv.reader(handle, delimiter="\t")
    rows = [row for row in rows if int(row[1]) % 3 == 0]
    reporters = [f"Reporter intensity corrected {number}" for number in range(1, 5)]
    search = write_rows(tmp_path / "msms.txt", [[*header, *reporters], *([*row, *[row[1]] * 4] for row in rows)])
    settings = percogrid.Settings(preset="classic", proteins=None)
    samples = _four_channels(tmp_path / "samples.tsv", rows[0][0])
    [result] = percogrid.run(
        search, tmp_path / "out", quantify="inputs", samples=samples, settings=settings
    ).datasets.values()
    first = {(int(row[1]), row[3]) for row in rows if "SECPEP" not in row[header.index("Type")]}
    psms = list(result.rows("psms", 0.01))
    as_first = {psm["proforma"] for psm in psms if (psm["scan"], psm["sequence"]) in first}
    measured = set(table(result, "ion_intensities")["proforma"].to_pylist())
    assert len({psm["proforma"] for psm in psms} - as_first) > 20
    assert len(measured) > 1000
    assert measured <= as_first


def test_reporters_of_ms3_scans_reach_the_abundances(tmp_path):
    rng = np.random.default_rng(1)
    channels = ["126", "127N", "127C", "128N"]
    peptides = amounts.random_peptides(rng, 150)
    intensities = rng.uniform(100, 1000, (len(peptides), len(channels)))
    intensities[::10] = np.nan
    scans, numbers = ms3.sps_run(rng.uniform(500, 900, 270), channels, np.vstack([intensities, np.ones((120, 4))]))
    search = amounts.write_search(
        tmp_path / "a.pin", [(peptide, 2, [f"P{at}"]) for at, peptide in enumerate(peptides)], rng
    )
    header, *rows = read_rows(search)
    write_rows(
        search, [header, *([f"m{scan}", row[1], str(scan), *row[3:]] for row, scan in zip(rows, numbers, strict=True))]
    )
    samples = [["run", "channel", "sample"], *(["a", channel, f"s{channel}"] for channel in channels)]
    [result] = percogrid.run(
        search,
        tmp_path / "out",
        spectra=ms3.write_mzml(tmp_path / "a.mzML", scans),
        quantify="spectra",
        samples=write_rows(tmp_path / "samples.tsv", samples),
        normalise=False,
        settings=replace(QUICK, reading=percogrid.ReadSettings(fragment_features=False)),
    ).datasets.values()
    assert result.summary["quantification"]["ms_levels"] == [3]
    found = abundances(result)
    for at, values in enumerate(intensities):
        expected = {f"s{channel}": np.log2(value) for channel, value in zip(channels, values, strict=True) if value > 0}
        assert found.get(f"P{at}", {}) == pytest.approx(expected)
