"""Several searches of the same spectra: real ones, and made-up ones whose truth is known."""

import re
import shutil
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import searches
from several_searches import MASSES, PEPTIDES, PROTON, Spectra, other_pin, pin, sage, with_other_precursors

import percogrid
from percogrid import Execution, Settings
from percogrid.nodes.store.budget import Budget
from support import assert_same_tables, case, data, naive_q_values, noisy_copies, read_rows, write_rows

PLAIN = Settings(preset="classic", proteins=None)


def run(inputs, output, settings=PLAIN, **options):
    job = percogrid.run(inputs, output, settings=settings, **options)
    assert job.ok, job
    [result] = job.datasets.values()
    return result


def found(result):
    return result.summary["counts"]["psms"]["0.01"]


def best_alone(result):
    return max(search["alone"]["psms"]["0.01"] for search in result.summary["searches"])


def assert_each_spectrum_once(result, count=None):
    spectra = Counter((row["run"], row["scan"]) for row in result.rows("psms"))
    assert max(spectra.values()) == 1 and len(spectra) == (count or len(spectra))
    assert len(spectra) == sum(record["spectra"] for record in result.summary["runs"])


def wrong(result, spectra, q):
    """The wrong PSMs among those accepted, and all those."""
    rows = result.psms(q).to_pylist()
    return sum(spectra.truth[row["scan"]] != row["sequence"] for row in rows), len(rows)


@pytest.fixture(scope="module")
def spectra():
    return Spectra(1)


@pytest.fixture(scope="module")
def engines(spectra, tmp_path_factory):
    folder = tmp_path_factory.mktemp("engines")
    second = with_other_precursors(spectra.search(2, decoys=1))
    return [pin(folder / "liver_comet.pin", spectra.search(1)), other_pin(folder / "liver_other.pin", second)]


@pytest.fixture(scope="module")
def combined(engines, tmp_path_factory):
    return run(engines, tmp_path_factory.mktemp("combined"), Settings())


def test_two_engines_in_one_idxml(tmp_path):
    result = run(case("two_engines.idXML.gz"), tmp_path, Settings())
    assert found(result) == pytest.approx(1480, rel=0.02) and found(result) >= 0.98 * best_alone(result)
    assert_each_spectrum_once(result)
    assert result.trusted and result.runs == ["two_engines"]
    assert [search["engine"] for search in result.summary["searches"]] == ["Comet", "MS-GF+"]
    assert found(result) < 1.3 * result.summary["psms"]["raw_score"]["accepted"]["0.01"]


def test_one_engine_with_two_settings(tmp_path):
    result = run(case("searched_twice"), tmp_path, Settings())
    assert found(result) == pytest.approx(450, rel=0.02) and found(result) >= 0.98 * best_alone(result)
    assert_each_spectrum_once(result)
    assert set(result.psms()["search"].to_pylist()) == {"highres.pin.gz", "lowres.pin.gz"}


def test_a_fixed_cycle_of_windows_is_no_evidence_of_the_same_spectra(tmp_path):
    result = run(case("dia_fractions"), tmp_path, Settings(proteins=None))
    assert result.runs == ["fraction1", "fraction2"] and "searches" not in result.summary
    assert found(result) >= 2562 * 0.99
    assert any("--chimeric" in warning for warning in result.warnings)


def test_of_fragpipes_files_msboosters_is_used(tmp_path):
    result = run(case("fragpipe_folder"), tmp_path / "all", Settings(proteins=None))
    alone = run(case("fragpipe_folder/run1_edited.pin.gz"), tmp_path / "one", Settings(proteins=None))
    assert_same_tables(result, alone)
    assert found(result) == pytest.approx(1301, rel=0.01)
    assert result.runs == ["run1_edited"] and len(result.summary["skipped_inputs"]) == 2


def test_of_several_formats_that_is_used_which_the_other_runs_have(tmp_path):
    result = run(data("bsa"), tmp_path / "all")
    assert_same_tables(result, run([data(f"bsa/BSA{n}.pin") for n in (1, 2, 3)], tmp_path / "pins"))


def test_a_richer_file_of_only_one_run_gives_way(tmp_path):
    paths = [pin(tmp_path / f"run{n}.pin", Spectra(n, 400).search(1)) for n in (1, 2)]
    header, *rows = read_rows(paths[0])
    richer = [[*row[:6], str(at % 17), *row[6:]] for at, row in enumerate(rows)]
    write_rows(tmp_path / "run1_edited.pin", [[*header[:6], "Entropy", *header[6:]], *richer])
    [skipped] = run(tmp_path, tmp_path / "out").summary["skipped_inputs"]
    assert skipped["path"].endswith("run1_edited.pin")


def test_two_engines_give_each_spectrum_peptide_and_protein_once(combined, engines, spectra, tmp_path):
    assert_each_spectrum_once(combined, 1500)
    assert combined.runs == ["liver"] and combined.trusted
    rows, peptides = combined.psms().to_pylist(), combined.peptides().to_pylist()
    assert all(row["proforma"] == row["sequence"].replace("C", "C[+57.0215]") for row in rows)
    assert len(peptides) == len({(row["sequence"], row["is_decoy"]) for row in rows})
    names = {name.removeprefix("DECOY_") for row in rows for name in row["proteins"]}
    assert len(names) == len({re.search(r"P\d{5}", name)[0] for name in names})
    assert all(row["proteins"][0].startswith("DECOY_") == row["is_decoy"] for row in rows)
    assert all(len(row["proteins"]) == 1 for row in peptides)
    expected = naive_q_values([row["score"] for row in rows], [row["is_decoy"] for row in rows])
    assert [row["q_value"] for row in rows] == pytest.approx(expected)
    masses, times = (dict(zip(spectra.scans, own, strict=True)) for own in (spectra.masses, spectra.seconds))
    plain = [row for row in rows if row["scan"] % 7 and row["scan"] % 23]
    assert all(abs(row["precursor_mass"] - PROTON - masses[row["scan"]]) < 0.006 for row in plain)
    assert all(abs(60 * row["retention_time"] - times[row["scan"]]) < 0.01 for row in rows)


def test_the_summary_and_the_report_say_what_each_search_adds(combined, engines, tmp_path):
    accepted = Counter(combined.psms(0.01)["search"].to_pylist())
    for path, search in zip(engines, combined.summary["searches"], strict=True):
        alone = run(path, tmp_path, Settings(proteins=None)).summary["counts"]
        assert (search["name"], search["alone"]) == (path.name, alone)
        assert 0 < search["psms_only"]["0.01"] < search["psms"]["0.01"] == accepted[path.name]
    assert found(combined) > best_alone(combined)
    [record] = combined.summary["runs"]
    assert [file["path"] for file in sorted(record["inputs"], key=lambda file: file["path"])] == list(map(str, engines))
    assert record["rows"] == {"read": 6000, "kept": 1500, "dropped": {"lost competition": 4500}}
    table = re.search(r'<table id="searches">.*?</table>', (combined.path / "report.html").read_text("utf-8"), re.S)[0]
    assert all(name in table and f">{count:,}<" in table for name, count in accepted.items())


def test_a_combination_is_exported_as_one_run(combined, tmp_path):
    percogrid.export(combined, tmp_path / "m", format="matrices")
    assert read_rows(tmp_path / "m" / "peptide_matrix.tsv")[0][-1:] == ["liver"]
    [path] = percogrid.export(combined, tmp_path / "a.mzid", q=0.01)
    ids = re.findall(r'spectrumID="(.*?)"', path.read_text("utf-8"))
    assert len(set(ids)) == len(ids) == len(combined.psms())


@pytest.mark.slow
def test_neither_order_nor_executor_nor_the_size_of_parts_changes_a_combination(
    combined, engines, tmp_path, monkeypatch
):
    assert_same_tables(combined, run(engines[::-1], tmp_path / "a", Settings(), execution=Execution(workers=2)))
    monkeypatch.setattr(Budget, "within", lambda *_: Budget(2**18))
    assert_same_tables(combined, run(engines, tmp_path / "b", Settings()))
    assert (tmp_path / "b" / "pooled" / "psms.parquet").is_dir()


def test_the_saved_models_of_a_combination_give_it_again(combined, engines, tmp_path):
    assert_same_tables(combined, run(engines, tmp_path / "a", Settings(), model=combined.path))
    job = percogrid.run(engines, tmp_path / "b", model=combined.path / "models" / "liver_comet.pin.json")
    assert not job.ok and "lacks features of the saved model" in str(job)


@pytest.mark.parametrize("numbering", ["from 0", "by position", "shuffled, with times", "by position, with times"])
def test_spectra_are_matched_however_they_are_numbered(spectra, tmp_path, numbering):
    numbers = spectra.scans - 1 if numbering == "from 0" else np.arange(1500)
    numbers = np.random.default_rng(0).permutation(numbers) if "shuffled" in numbering else numbers
    scan_of, has_times = dict(zip(spectra.scans, numbers, strict=True)).get, "times" in numbering
    second = spectra.search(2) if numbering == "by position" else with_other_precursors(spectra.search(2))
    paths = [
        sage(tmp_path / "a.sage.tsv", {"a.mzML": spectra.search(1)}),
        other_pin(tmp_path / "b.pin", second, scan_of, 4 if numbering == "by position" else 2, has_times),
    ]
    result = run(paths, tmp_path / "out")
    assert_each_spectrum_once(result, 1500)
    assert found(result) >= 0.98 * best_alone(result)


def test_light_and_heavy_peptides_stay_apart_and_add_up(tmp_path):
    spectra = Spectra(2, heavy=0.5)
    paths = [pin(tmp_path / f"{label}.pin", spectra.search(1, heavy=label == "heavy")) for label in ("light", "heavy")]
    result = run(paths, tmp_path / "out")
    assert_each_spectrum_once(result, 1500)
    assert found(result) >= 1.8 * best_alone(result)
    assert all(row["proforma"].endswith("K[+8.0142]") == (row["search"] == "heavy.pin") for row in result.rows("psms"))


def test_three_searches_that_each_cover_some_of_the_spectra(spectra, tmp_path):
    def some(engine, low, high):
        return [match for match in spectra.search(engine) if low <= match.scan / spectra.scans[-1] <= high]

    paths = [pin(tmp_path / "a.pin", some(1, 0, 0.5)), pin(tmp_path / "b.pin", some(2, 0.42, 0.8))]
    result = run([*paths, other_pin(tmp_path / "c.pin", some(3, 0.7, 1))], tmp_path / "out")
    assert_each_spectrum_once(result, 1500)
    assert len(result.summary["searches"]) == 3 and found(result) > 1.7 * best_alone(result)


@pytest.mark.parametrize(("power", "decoys"), [(4, 0), (4, 1), (2, 1), (0, 1)], ids=["same", "own", "poor", "noise"])
def test_the_error_rate_holds_and_nothing_is_lost_whatever_the_decoys_and_the_second_search(tmp_path, power, decoys):
    spectra = Spectra(3, 6000)
    paths = [pin(tmp_path / "a.pin", spectra.search(1)), pin(tmp_path / "b.pin", spectra.search(2, power, decoys))]
    result = run(paths, tmp_path / "out")
    assert result.trusted and found(result) >= 0.98 * best_alone(result)
    for q in (0.01, 0.05):
        errors, accepted = wrong(result, spectra, q)
        assert errors <= q * accepted + 2.5 * np.sqrt(2 * q * accepted)  # both counts are noisy


def test_hidden_decoys_are_accepted_as_often_as_visible_ones(tmp_path):
    counts = Counter()
    for seed in range(3):
        spectra = Spectra(seed, 4000)
        is_hidden = lambda match: match.is_decoy and (match.protein + seed) % 2 == 1  # noqa: B023, E731
        paths = []
        for engine in (1, 2):
            matches = spectra.search(engine, 3, decoys=engine)
            matches = [replace(m, is_decoy=False, protein=m.protein + 1000) if is_hidden(m) else m for m in matches]
            paths.append(pin(tmp_path / f"{seed}" / f"{engine}.pin", matches))
        for row in run(paths, tmp_path / f"out{seed}", replace(PLAIN, decoy_ratio=1 / 3)).rows("psms"):
            if row["q_value"] <= 0.4:
                counts["visible" if row["is_decoy"] else "hidden" if "|P01" in row["proteins"][0] else "target"] += 1
    assert counts["visible"] > 700 and counts["hidden"] <= 1.1 * counts["visible"]


def test_a_second_search_without_its_decoys_is_not_trusted(spectra, tmp_path):
    few = [match for match in spectra.search(2) if not match.is_decoy or match.scan % 4 == 0]
    result = run(
        [pin(tmp_path / "a.pin", spectra.search(1)), pin(tmp_path / "b.pin", few)], tmp_path / "out", strict=False
    )
    assert not result.trusted and all("b.pin" in doubt for doubt in result.summary["doubts"])


@pytest.mark.parametrize("model_per", ["dataset", "run"])
def test_a_study_of_which_some_runs_were_searched_again(tmp_path, model_per):
    study = {name: Spectra(at, 500) for at, name in enumerate(("heart", "kidney", "liver", "lung"), 10)}
    for name, own in study.items():
        pin(tmp_path / "in" / "narrow" / f"{name}.pin", own.search(1))
    for name in ("heart", "liver"):
        pin(tmp_path / "in" / "wide" / f"{name}.pin", study[name].search(2))
    sage(tmp_path / "in" / "sage" / "results.sage.tsv", {f"{n}.mzML": study[n].search(3) for n in ("kidney", "liver")})
    result = run(tmp_path / "in", tmp_path / "out", replace(PLAIN, model_per=model_per))
    assert sorted(result.runs) == list(study)
    assert_each_spectrum_once(result, 2000)
    assert sorted(search["runs"] for search in result.summary["searches"]) == [2, 2, 4]
    assert len(list((result.path / "models").iterdir())) == (3 if model_per == "dataset" else 8)
    assert all("C" not in row["proforma"].replace("C[+57.0215]", "") for row in result.rows("psms"))


@pytest.mark.parametrize("fdr", ["competition", "mix-max"])
def test_separate_target_and_decoy_files_in_a_manifest(spectra, tmp_path, fdr):
    rows = [["dataset", "target", "decoy"]]
    for engine, write in ((1, pin), (2, other_pin)):
        matches = spectra.search(engine)
        paths = [write(tmp_path / f"{engine}{at}.pin", [m for m in matches if m.is_decoy == at]) for at in (0, 1)]
        rows.append(["both", *map(str, paths)])
    result = run([], tmp_path / "out", replace(PLAIN, fdr=fdr), manifest=write_rows(tmp_path / "manifest.tsv", rows))
    assert len(result.psms()) == (1500 if fdr == "competition" else 3000)
    assert len(result.summary["runs"][0]["inputs"]) == 4 and found(result) >= 0.98 * best_alone(result)


@pytest.mark.parametrize("flag", ["chimeric", "all_matches"])
def test_where_a_spectrum_keeps_several_matches_none_is_there_twice(engines, tmp_path, flag):
    rows = run(engines, tmp_path, replace(PLAIN, **{flag: True})).psms().to_pylist()
    assert 1500 < len(rows) == len({(row["scan"], row["sequence"]) for row in rows})


def test_a_combination_is_not_replaced_unasked_by_one_of_its_searches(engines, tmp_path):
    run(engines, tmp_path, name="liver")
    for kept in engines:
        with pytest.raises(percogrid.UsageError, match="runs that this job lacks"):
            run(kept, tmp_path, name="liver")


def test_searches_stay_apart_on_request(engines, tmp_path):
    both = run(engines, tmp_path / "a", replace(PLAIN, allow_same_spectra=True, model_per="run"))
    assert len(both.runs) == 2 and len(both.psms()) == 3000 and "search" not in both.columns("psms")
    each = percogrid.run(engines, tmp_path / "b", settings=PLAIN, each=True).datasets
    assert [len(result.psms()) for result in each.values()] == [1500, 1500]


def test_one_spectrum_file_serves_all_its_searches(tmp_path):
    result = run(case("searched_twice"), tmp_path, spectra=data("spectra/hcd_slices.mgf.gz"))
    [record] = result.summary["runs"]
    assert len(record["inputs"]) == 3 and record["inputs"][-1]["path"].endswith(".mgf.gz")
    assert all(own["fragment_tolerance"] for own in record["searches"].values())


def test_accessions_that_cannot_be_matched_are_pointed_out(engines, tmp_path):
    rows = [[*row[:-1], row[-1].replace("P0", "YAL")] for row in read_rows(engines[1])]
    result = run([engines[0], write_rows(tmp_path / "genes.pin", rows)], tmp_path / "out")
    assert any("hardly any protein alike" in warning for warning in result.warnings)


def test_runs_made_by_adding_noise_to_one_stay_different_runs_but_a_copy_of_one_does_not(tmp_path):
    folder = noisy_copies(pin(tmp_path / "a.pin", Spectra(4, 300).search(1)), tmp_path / "runs", 12)
    shutil.copy(folder / "copy7.pin", folder / "twin.pin")
    result = run(folder, tmp_path / "out")
    assert (len(result.runs), len(result.summary["skipped_inputs"])) == (12, 1)


@pytest.mark.parametrize(
    "change", [lambda values: (values - values.mean()) / values.std(), lambda values: values + 1e-3, np.negative]
)
def test_a_copy_with_rescaled_features_is_counted_once(tmp_path, change):
    original = pin(tmp_path / "runs" / "a.pin", Spectra(4, 300).search(1))
    header, *rows = read_rows(original)
    for at in range(header.index("CalcMass") + 1, header.index("Peptide")):
        values = np.float64([row[at] for row in rows])
        for row, value in zip(rows, change(values) if values.std() else values, strict=True):
            row[at] = f"{value:.4g}"
    write_rows(tmp_path / "runs" / "b.pin", [header, *rows])
    result = run(tmp_path / "runs", tmp_path / "out")
    assert len(result.runs) == 1
    assert_each_spectrum_once(result)


def test_labelled_searches_without_any_masses_are_matched_by_their_peptides_weight(tmp_path):
    spectra, paths = Spectra(2, heavy=0.5), []
    for label in ("light", "heavy"):
        rows = read_rows(pin(tmp_path / f"{label}.pin", spectra.search(1, heavy=label == "heavy")))
        rows = [[*row[:3], *row[5:]] for row in rows]
        for row in rows if label == "heavy" else ():
            row[-2] = row[-2].replace("K.A", "K[8.0142].A") if row[-2].endswith("K.A") else row[-2]
        paths.append(write_rows(tmp_path / f"{label}.pin", rows))
    assert_each_spectrum_once(run(paths, tmp_path / "out"), 1500)


def test_fractions_with_one_cycle_of_windows_differ_though_their_peptides_weigh_alike(spectra, tmp_path):
    template, paths, by_mass = spectra.search(1)[0], [], np.argsort(MASSES)
    for fraction in range(2):
        rng, matches = np.random.default_rng(fraction), []
        for scan in range(600):
            for at in by_mass[1000 + 100 * (scan % 30) + rng.choice(80, 6, replace=False)]:
                masses, scores = {"mass": MASSES[at], "calculated": MASSES[at]}, tuple(rng.normal(size=3))
                own = {"scan": scan, "sequence": f"{PEPTIDES[at]}{'AG'[fraction]}", "is_decoy": rng.random() < 0.5}
                matches.append(replace(template, **own, **masses, scores=scores))
        paths.append(pin(tmp_path / f"fraction{fraction}.pin", matches))
    assert len(run(paths, tmp_path / "out").runs) == 2


def test_two_injections_that_two_engines_searched_are_different_spectra(spectra, tmp_path):
    rng = np.random.default_rng(0)
    moves = dict(zip(spectra.scans, rng.normal(size=1500), strict=True))
    again = [
        replace(m, scan=m.scan * 10 + int(3 * by), seconds=m.seconds + 3 * by, mass=m.mass * (1 + 1e-6 * by))
        for m in spectra.search(2)
        for by in [moves[m.scan]]
    ]
    paths = [
        sage(tmp_path / "a.sage.tsv", {"a.mzML": spectra.search(1)}),
        other_pin(tmp_path / "b.pin", again, decimals=4),
    ]
    assert run(paths, tmp_path / "out", replace(PLAIN, model_per="run")).runs == ["a", "b"]


def as_section(format, text, engine):
    """A whole file as its head, its search under the engine's name, and its tail."""
    if format == "mzid":
        head, results, tail = re.fullmatch("(.*?)(<SpectrumIdentificationResult .*)(</MzIdentML>)", text).groups()
        section = (
            f'<AnalysisSoftware id="{engine}"/>'
            f'<SpectrumIdentificationProtocol id="P{engine}" analysisSoftware_ref="{engine}"/>'
            f'<SpectrumIdentification spectrumIdentificationList_ref="L{engine}" '
            f'spectrumIdentificationProtocol_ref="P{engine}"/>'
            f'<SpectrumIdentificationList id="L{engine}">{results}</SpectrumIdentificationList>'
        )
        return head, section, tail
    tag, named = ("IdentificationRun",) * 2 if format == "idxml" else ("msms_run_summary", "search_summary")
    head, section, tail = re.fullmatch(f"(.*?)(<{tag} .*</{tag}>)(.*)", text).groups()
    if format == "idxml":
        tail = '<IdentificationRun search_engine="Fido"><ProteinIdentification/></IdentificationRun>' + tail
    return head, section.replace(f"<{named} ", f'<{named} search_engine="{engine}" '), tail


@pytest.mark.parametrize("format", ["idxml", "pepxml", "mzid"])
def test_a_file_may_hold_two_engines_searches(tmp_path, format):
    psms, sections, rng = searches.made_up(0), [], np.random.default_rng(0)
    for engine, score in (("Comet", "xcorr"), ("Tandem", "hyperscore")):
        text = getattr(searches, format)([replace(psm, score=psm.score + rng.normal()) for psm in psms])
        head, section, tail = as_section(format, re.sub('"xcorr"|"Mascot:score"', f'"{score}"', text), engine)
        sections.append(section)
    (path := tmp_path / "both.xml").write_text(head + "".join(sections) + tail, "utf-8")
    result = run(path, tmp_path / "out")
    assert_each_spectrum_once(result, len(psms))
    assert [search["engine"] for search in result.summary["searches"]] == ["Comet", "Tandem"]
    assert [file["engine"] for file in percogrid.inspect(path)] == ["Comet", "Tandem"]
