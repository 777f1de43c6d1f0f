"""A dataset in which only some runs have spectra."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from pyteomics import mass

import percogrid
from percogrid import Settings
from percogrid.engine.errors import InputError, UsageError
from percogrid.scheduler.planning import datasets
from support import read_rows, true_errors, write_rows

QUICK = Settings(splits=1, predictor="none", proteins=None)
BARE = ["sim0001", "sim0003"]


def write_spectra(search, folder):
    """An MGF in which a spectrum has noise, and some ions of its peptide if the search found that."""
    truth = pq.read_table(search.parent / "truth_psms.parquet")
    correct = set(truth.filter(truth["is_correct"])["psm_id"].to_pylist())
    header, *rows = read_rows(search)
    rng = np.random.default_rng(1)
    spectra = {}
    for row in (dict(zip(header, row, strict=False)) for row in rows):
        precursor = (float(row["ExpMass"]) + 1.007276) / 2
        _, peaks = spectra.setdefault(row["ScanNr"], (precursor, list(rng.uniform(150, 1500, 20))))
        if row["SpecId"] in correct:
            sequence = "".join(filter(str.isupper, row["Peptide"][2:-2]))
            cuts = [cut for cut in range(1, len(sequence)) if rng.random() < 0.4]
            peaks += [mass.fast_mass(sequence[cut:], ion_type="y", charge=1) for cut in cuts]
    with (folder / f"{search.stem}.mgf").open("w") as file:
        for scan, (precursor, peaks) in spectra.items():
            lines = "".join(f"{mz:.4f} {rng.integers(10, 100)}\n" for mz in sorted(peaks))
            file.write(f"BEGIN IONS\nSCANS={scan}\nPEPMASS={precursor}\nCHARGE=2+\n{lines}END IONS\n")


@pytest.fixture(scope="module")
def spectra(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spectra")
    for search in study:
        if search.stem not in BARE:
            write_spectra(search, folder)
    return folder


@pytest.fixture(scope="module")
def mixed(study, spectra, tmp_path_factory):
    settings = Settings(splits=1, predictor="none")
    return percogrid.run(study, tmp_path_factory.mktemp("mixed"), spectra=spectra, settings=settings).datasets["pooled"]


def named_as_bare(result):
    return sorted(finding["run"] for finding in result.summary["findings"] if finding["code"] == "run-without-spectra")


def uses_spectra(path):
    return "Matched_y+" in json.loads(path.read_text())["features"]


def one_table(study, path):
    rows = [[*row[:3], search.stem, *row[3:]] for search in study for row in read_rows(search)[1:]]
    header = read_rows(study[0])[0]
    return write_rows(path, [[*header[:3], "FileName", *header[3:]], *rows])


def test_the_error_rate_holds_and_the_spectra_still_help(study, mixed, pooled):
    assert mixed.summary["trusted"] and mixed.summary["complete"]
    assert named_as_bare(mixed) == BARE
    assert uses_spectra(mixed.path / "models" / "with_spectra.json")
    assert not uses_spectra(mixed.path / "models" / "without_spectra.json")
    for (level, q), error in true_errors(mixed, study[0].parent).items():
        assert level == "proteins" or error < 1.6 * q
    assert len(mixed.psms(0.01)) > len(pooled.psms(0.01))


def test_a_table_may_begin_with_a_run_without_spectra(study, spectra, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "_PEEKED_BYTES", 2**16)
    job = percogrid.run(one_table(study, tmp_path / "x.pin"), tmp_path / "out", spectra=spectra, settings=QUICK)
    assert not job.failed_runs
    assert named_as_bare(job.datasets["x"]) == BARE


def test_a_folder_with_the_spectra_of_no_run_is_an_error(study, spectra, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "_PEEKED_BYTES", 2**16)
    with pytest.raises(UsageError, match="sim0003"):
        percogrid.run(study[::2], tmp_path / "out", spectra=spectra)
    table = one_table(study[::2], tmp_path / "x.pin")
    with pytest.raises(InputError, match=r"(?s)sim0001.*sim0003"):
        percogrid.run(table, tmp_path / "out", spectra=spectra, settings=QUICK)


def test_a_manifest_may_leave_the_spectra_of_a_run_empty(study, spectra, tmp_path):
    rows = [["dataset", "target", "spectra"], ["x", str(study[0]), ""], ["x", str(study[1]), str(spectra)]]
    job = percogrid.run([], tmp_path / "out", manifest=write_rows(tmp_path / "m.tsv", rows), settings=QUICK)
    assert named_as_bare(job.datasets["x"]) == ["sim0001"]


def test_a_folder_in_a_manifest_needs_the_spectra_of_only_one_run(study, spectra, tmp_path):
    rows = [["dataset", "target", "spectra"], *(["x", str(search), str(spectra)] for search in study[:2])]
    job = percogrid.run([], tmp_path / "out", manifest=write_rows(tmp_path / "m.tsv", rows), settings=QUICK)
    assert named_as_bare(job.datasets["x"]) == ["sim0001"]
    with pytest.raises(UsageError, match=r"line 2.*sim0001"):
        percogrid.run([], tmp_path / "none", manifest=write_rows(tmp_path / "m.tsv", rows[:2]))


def test_a_run_that_is_a_dataset_of_its_own_is_named_too(study, spectra, tmp_path):
    job = percogrid.run(study[:2], tmp_path, spectra=spectra, each=True, settings=QUICK)
    assert [named_as_bare(result) for result in job.datasets.values()] == [["sim0001"], []]


def test_a_run_too_small_for_a_model_takes_one_of_all_runs(study, spectra, tmp_path):
    small = write_rows(tmp_path / "small.pin", read_rows(study[0])[:61])
    result = percogrid.run([small, study[1]], tmp_path / "out", spectra=spectra, settings=QUICK).datasets["pooled"]
    codes = {finding["code"] for finding in result.summary["findings"] if finding["run"] == "small"}
    assert "shared-model" in codes and "single-feature" not in codes
    assert json.loads((result.path / "models" / "without_spectra.json").read_text())["trained_on"] == 3060
    assert uses_spectra(result.path / "models" / "with_spectra.json")


def test_saved_models_serve_the_runs_that_have_their_features(study, spectra, mixed, tmp_path):
    again = percogrid.run(study, tmp_path / "both", spectra=spectra, model=mixed.path).datasets["pooled"]
    assert again.psms(0.01)["psm_id"].equals(mixed.psms(0.01)["psm_id"])
    with pytest.raises(UsageError, match=r"sim0001.*Matched_y"):
        percogrid.run(study, tmp_path / "one", spectra=spectra, model=mixed.path / "models" / "with_spectra.json")


def test_reporters_from_spectra_need_those_of_every_run(study, spectra, tmp_path):
    rows = [[search.stem, channel, f"{search.stem} {channel}"] for search in study[:2] for channel in ("126", "127N")]
    samples = write_rows(tmp_path / "samples.tsv", [["run", "channel", "sample"], *rows])
    with pytest.raises((InputError, UsageError), match="sim0001 has no spectra"):
        percogrid.run(study[:2], tmp_path / "out", spectra=spectra, quantify="spectra", samples=samples)
