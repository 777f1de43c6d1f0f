"""The keys of summary.json, as typed records. `nodes/store/format_1.py` brings an older summary into this form."""

from __future__ import annotations

from typing import Any, Literal, NotRequired, TypedDict

from percogrid.engine.findings import Finding

Level = Literal["psms", "peptides", "proteins"]
Counts = dict[str, int]  # by q-value threshold: "0.01" and "0.05"
Curves = dict[str, list[float]]  # columns of equal length, by name

ESTIMATE_NAMES = {  # of the protein FDR: the keys of `accepted_by_estimate`, in words
    "picked": "picked groups",
    "given_peps": "picked groups with the given PEPs",
    "estimated": "Fido's probabilities",
    "empirical": "Fido with decoys",
    "pi0": "Fido with decoys and π0",
    "mayu": "MAYU",
    "decoy_free": "decoy-free",
}
OF_PICKED_GROUPS = ("picked", "given_peps")  # with decoys and without; the other estimates go by Fido's list


class InputFile(TypedDict):
    path: str
    bytes: int
    sha256: str


class DecoyMarkRecord(TypedDict):
    text: str
    place: str
    spared: NotRequired[list[str]]  # targets whose names only look marked
    also: NotRequired[list[DecoyMarkRecord]]  # the further marks of the same file


class Baseline(TypedDict):
    """What a score accepts without rescoring."""

    accepted: Counts
    curve: list[int]


class ScoreSummary(TypedDict):
    targets: int
    decoys: int
    accepted: Counts
    least_q_value: float
    pi0: float | None
    curve: list[int]  # targets accepted at each of `CURVE_Q`
    histogram: Curves
    pep_curve: Curves


class FdrGroup(TypedDict):
    """One class of `--fdr-groups`. `accepted` goes by `group_q_value`."""

    name: str
    targets: int
    decoys: int
    accepted: Counts


class PeptideClass(TypedDict):
    """The accepted peptides of one class, and the error rate that its decoys show."""

    kind: str  # length, charge, modification or missed cleavages
    name: str
    targets: int
    decoys: int
    rate: float
    flagged: bool  # well above the threshold, and beyond chance


class LevelSummary(ScoreSummary):
    """The scores and the error rates of the PSMs, or of the peptides."""

    raw_score: Baseline | None
    baselines: dict[str, Baseline]
    groups: NotRequired[list[FdrGroup]]
    decoy_ratio_shown: NotRequired[float | None]  # where the poor matches contradict the given one


class ModelRecord(TypedDict):
    kind: str
    fallback: str | None
    best_single_feature: str
    trained_on: int
    folds: list[dict[str, Any]]  # each a `FoldFit` without its weights
    weights: NotRequired[dict[str, list[float]]]  # by feature, for each fold


class RetentionFit(TypedDict):
    predicted: bool  # by the calibrated predictor; if not, by the run's own model
    unexplained: float  # the spread of its errors, as a share of that of the times


class DerivedFeatures(TypedDict):
    used: list[str]
    unfair: list[str]  # left out, because even wrong targets differ from decoys in them
    retention: list[RetentionFit]  # one for each spectrum file
    peptides: int  # confident ones, which the run's models learned from


class Leak(TypedDict):
    """A feature that was left out, because it tells wrong targets from decoys."""

    feature: str
    together_with: list[str]  # if it does not by itself
    carries_trait: NotRequired[bool]  # one in which the decoys are built unlike the targets


class UnfairTrait(TypedDict):
    kind: str  # ends, missed cleavages, length or composition
    peptides: str  # what they have, such as "end in K or R"
    targets: float  # the share of the poorly matched ones that do
    decoys: float


class UnfairDecoys(TypedDict):
    """How a run's decoy peptides are built unlike its target ones."""

    traits: list[UnfairTrait]
    affects_engine: bool  # its own score seems to favour wrong targets too


class Ledger(TypedDict):
    """What became of the rows of a run's file: `read` is the sum of `kept` and all of `dropped`."""

    read: int
    kept: int
    dropped: dict[str, int]  # by reason


class Understanding(TypedDict):
    """How a run's file was read."""

    format: str
    engine: str | None
    retention_unit: str | None
    spectrum_file: str | None  # where the format names it outside the rows
    spectrum_is: str  # which rows compete
    decoys_told_by: str
    has_proteins: bool
    left_out: dict[str, str]  # the columns that are no features, and why
    adjustments: list[str]  # what was cleaned up or inferred, for `inspect`


Specificity = Literal["full", "semi", "none"]  # both ends of a peptide had to be the enzyme's, one, or neither
Terminus = Literal["N-term", "C-term", "Protein N-term", "Protein C-term"]


class Tolerance(TypedDict):
    minus: float  # how far the window reaches below a mass
    plus: float
    unit: Literal["ppm", "Da"]


class SearchedModification(TypedDict):
    name: str | None  # at least one of these two is known
    mass: float | None
    residues: str  # empty for any
    terminus: Terminus | None
    is_fixed: bool


class SearchSettings(TypedDict, total=False):
    """The settings of a search. It has only those that its file states."""

    engine: str
    engine_version: str
    enzymes: list[str]
    missed_cleavages: int
    specificity: Specificity
    precursor_tolerance: Tolerance
    fragment_tolerance: Tolerance
    modifications: list[SearchedModification]
    databases: list[str]


class SkippedInput(TypedDict):
    path: str
    reason: str


class RunMeasures(TypedDict):
    """The measures of a run's accepted matches. One that the input does not tell is None."""

    psms: int  # that the measures rest on
    mass_error_ppm: float | None  # the median
    mass_spread_ppm: float | None  # between the quartiles
    retention_error: float | None  # the median gap from the expected time, in per cent of the span of the times
    missed_cleavage_share: float | None
    peptides: NotRequired[int]  # its rows in peptide_runs
    peptides_alone: NotRequired[int]  # those that no other run has


class RunRecord(Understanding):
    """One run of a dataset."""

    name: str
    inputs: list[InputFile]
    psms_read: int
    decoys_read: int
    spectra: int
    decoy_mark: DecoyMarkRecord | None
    fragment_tolerance: str | None
    derived_features: DerivedFeatures | None
    leaks: list[Leak]
    unfair_decoys: NotRequired[UnfairDecoys]
    search_settings: NotRequired[int]  # a position in the summary's; where searches are combined, each has its own
    rows: Ledger
    quantified_psms: NotRequired[Ledger]  # what became of its accepted PSMs, if the dataset is quantified
    counts: dict[str, Counts]  # psms, psms_within_run, decoy_psms and peptides; proteins at 0.01 only
    quality: NotRequired[RunMeasures]
    sample: NotRequired[dict[str, str]]  # its row of the table of samples, or of the manifest
    outlier: NotRequired[list[str]]  # what sets it apart from the dataset's other runs
    model: NotRequired[ModelRecord]  # where runs do not share one
    searches: NotRequired[dict[str, dict[str, Any]]]  # if combined: such a record of each, by the PSMs' `search`


class SearchRecord(TypedDict):
    """One of several searches that were combined."""

    name: str
    engine: str | None
    inputs: list[str]  # as the PSMs' column `search` has them
    runs: int
    spectra: int
    alone: dict[str, Counts]  # the psms and peptides that it finds by itself
    psms: Counts  # the accepted ones that come from it
    psms_only: Counts  # those of them for which no other search likes the same sequence best


class SampleSource(TypedDict):
    path: str | None  # of the table of samples


class MissingRun(TypedDict):
    name: str
    error: str


class FastaRecord(InputFile):
    entries: int


class ProteinSummary(TypedDict):
    targets: int
    decoys: int
    accepted: Counts
    q_value: str  # the estimate that is reported
    accepted_by_estimate: dict[str, Counts]
    approximate: int
    curve: list[int]
    curve_by_estimate: dict[str, list[int]]
    calibration: Curves
    pi0: NotRequired[dict[str, float]]
    fasta: NotRequired[FastaRecord | None]
    raw_score: NotRequired[Baseline]


class GeneSummary(TypedDict):
    targets: int  # groups of genes
    decoys: int
    accepted: Counts
    proteins: int  # the targets that have an accepted peptide
    proteins_without_gene: int  # those of them
    gene_map: InputFile | None


class SiteClass(TypedDict):
    """The sites of one modification on one kind of residue, which have their q-values among themselves."""

    modification: str
    residue: str  # or N-term or C-term
    targets: int
    decoys: int
    accepted: Counts
    ambiguous: int  # of those at q ≤ 0.01


class SiteSummary(TypedDict):
    accepted: Counts
    classes: list[SiteClass]


class GridPoint(TypedDict):
    alpha: float
    beta: float
    gamma: float
    objective: NotRequired[float]  # these four where the grid was searched
    roc: NotRequired[float]
    mse: NotRequired[float]
    overconfidence: NotRequired[float]


class FidoRecord(GridPoint):
    peps_rounded: bool
    undecided: bool  # the search could not tell the points apart, so these are the cautious values
    grid: list[GridPoint]  # the points that were evaluated
    grid_size: NotRequired[int]  # with those that were left out


class EntrapmentCheck(TypedDict):
    pattern: NotRequired[str]  # with `ratio`, or else `present`
    ratio: NotRequired[float]
    present: NotRequired[int]
    holds: bool | None
    verdict: str
    levels: dict[str, dict[str, Any]]  # as `check_level` gives them


class Measurement(TypedDict):
    """Where a sample was measured: in a channel of a plex, or in label-free runs."""

    plex: str | None
    channel: str | None
    fractions: list[list[str]]  # the runs of each; several in one are repeated injections
    offset: float  # which normalisation took off its log2 intensities
    is_normalised: bool


class QuantifiedSample(TypedDict):
    name: str
    columns: dict[str, str]  # those of the sample table in which all its rows agree
    measurements: list[Measurement]
    counts: dict[str, int]  # its abundances, by level


class QuantifiedLevel(TypedDict):
    accepted: int
    measured: int  # those that have an abundance in any sample
    by_razor: int  # those of them that have no unique peptide
    without_reference: int  # times that one is left out of a plex, because the reference lacks it there


class QuantificationRecord(TypedDict):
    """How a dataset's abundances were made."""

    method: Literal["isobaric", "label-free"]
    source: Literal["tables", "inputs", "spectra"]
    formats: list[str]  # of the tables, in words
    inputs: list[InputFile]
    is_rough: bool  # the intensities are the precursors' in the search results
    ms_levels: list[int]  # of reporter ions that were read from spectra
    min_purity: float | None  # None if the interference was not known
    normalised: bool
    reference: str | None
    is_mean_weighted: bool  # by condition, where it stands in for a reference
    plexes: dict[str, dict[str, str]]  # the sample of each channel
    samples: list[QuantifiedSample]
    psms: Ledger  # of the accepted PSMs; those that are kept have an intensity
    rows: Ledger | None  # of the tables' rows for the dataset's runs
    ions_without_psm: int  # in a run without an accepted PSM of their peptide, as the table's program matched them
    levels: dict[str, QuantifiedLevel]


class Summary(TypedDict):
    """The content of summary.json."""

    format: str
    format_version: int
    upgraded_from: NotRequired[int]  # the format of the files, if that is an earlier one
    dataset: str
    findings: list[Finding]
    trusted: bool | None  # this and the next four follow from the findings; None if no release has judged it
    doubts: list[str]  # the failures
    warnings: list[str]  # the failures and the warnings
    notes: list[str]
    complete: bool
    missing_runs: list[MissingRun]
    psms_read: int
    counts: dict[str, Counts]  # by level
    settings: dict[str, Any]  # the fields of `Settings`
    versions: dict[str, str | int]
    files: NotRequired[list[str]]
    checksums: NotRequired[dict[str, str]]  # of those files as they were written
    entrapment: NotRequired[EntrapmentCheck]
    proteins: NotRequired[ProteinSummary]
    fido: NotRequired[FidoRecord]
    genes: NotRequired[GeneSummary]

    # Only from `percogrid run`.
    runs: NotRequired[list[RunRecord]]
    searches: NotRequired[list[SearchRecord]]
    search_settings: NotRequired[list[SearchSettings]]  # each once, however many runs share it
    skipped_inputs: NotRequired[list[SkippedInput]]
    samples: NotRequired[SampleSource]
    overlap: NotRequired[dict[str, list[int]]]  # by level: the accepted rows that 1, 2, 3… runs have
    model: NotRequired[ModelRecord | None]
    weights: NotRequired[dict[str, list[float]]]
    psms: NotRequired[LevelSummary]
    peptides: NotRequired[LevelSummary]
    classes: NotRequired[list[PeptideClass]]
    sites: NotRequired[SiteSummary]
    quantification: NotRequired[QuantificationRecord]

    # Only from `percogrid proteins`.
    peptides_read: NotRequired[int]
    peptide_peps: NotRequired[str]
    inputs: NotRequired[list[InputFile]]
    decoy_marks: NotRequired[list[DecoyMarkRecord]]


def match_levels(summary: Summary) -> dict[str, LevelSummary]:
    """The summaries of the PSMs and of the peptides, by level. A result of `percogrid proteins` has neither."""
    levels: list[Literal["psms", "peptides"]] = ["psms", "peptides"]
    return {level: summary[level] for level in levels if level in summary}
