"""The summary's record of a quantification, and the findings on it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from percogrid.engine.findings import Finding, note, warning
from percogrid.engine.quantification.matching import MIN_PURITY, NO_REPORTERS, NOT_FOUND, PEPTIDE_REJECTED
from percogrid.engine.quantification.normalise import MIN_SHARED_ROWS
from percogrid.engine.study.wording import some_of
from percogrid.engine.summary import (
    Ledger,
    Measurement,
    QuantificationRecord,
    QuantifiedLevel,
    QuantifiedSample,
    Summary,
)
from percogrid.scheduler.steps.quantify import Quantified

_MANY_MISSING = 0.3  # of a run's PSMs; programs that trace peaks find none for a tenth or two


def add_quantification(summary: Summary, quantified: Quantified) -> None:
    """Add how the abundances were made, what became of each PSM, and what was noticed."""
    study = quantified.study
    design = study.design
    runs = quantified.runs.values()
    table_rows = [run["rows"] for run in runs if run["rows"]]
    record = QuantificationRecord(
        method="isobaric" if design.is_isobaric else "label-free",
        source=study.asked.source,
        formats=sorted({table.file.format for table in study.tables}),
        inputs=[table.input for table in study.tables],
        is_rough=any(table.file.kind == "precursors" for table in study.tables),
        ms_levels=sorted({run["ms_level"] for run in runs if run["ms_level"]}),
        min_purity=MIN_PURITY if any(run["has_purity"] for run in runs) else None,
        normalised=study.asked.normalise,
        reference=design.reference,
        is_mean_weighted=design.is_mean_weighted,
        plexes={group.name: group.channels for group in design.groups if group.channels},
        samples=_samples(quantified),
        psms=_total(run["psms"] for run in runs),
        rows=_total(table_rows) if table_rows else None,
        ions_without_psm=sum(run["without_psm"] for run in runs),
        levels={level: _level(quantified, level) for level in quantified.levels},
    )
    summary["quantification"] = record
    for run in summary["runs"]:
        run["quantified_psms"] = quantified.runs[run["name"]]["psms"]
    summary["findings"] += [*study.findings, *_findings(quantified, record)]


def _total(ledgers: Iterable[Ledger]) -> Ledger:
    totals = Counter[str]()
    dropped = Counter[str]()
    for ledger in ledgers:
        totals.update(read=ledger["read"], kept=ledger["kept"])
        dropped.update(ledger["dropped"])
    return {"read": totals["read"], "kept": totals["kept"], "dropped": dict(sorted(dropped.items()))}


def _level(quantified: Quantified, level: str) -> QuantifiedLevel:
    ranges = quantified.levels[level]
    return {
        "accepted": quantified.items[level],
        "measured": sum(of_range["items"] for of_range in ranges),
        "by_razor": sum(of_range["by_razor"] for of_range in ranges),
        "without_reference": sum(plex["unbridged"].get(level, 0) for plex in quantified.added),
    }


def _samples(quantified: Quantified) -> list[QuantifiedSample]:
    design = quantified.study.design
    measurements = defaultdict[str, list[Measurement]](list)
    for number, (group, added) in enumerate(zip(design.groups, quantified.added, strict=True)):
        fitted = added["channels"] or quantified.offsets
        assert fitted  # of the channels, or else of the samples
        places = group.channels.items() if group.channels else [(None, group.name)]
        for at, (channel, sample) in enumerate(places, 0 if group.channels else number):
            measurement = Measurement(
                plex=group.name if channel else None,
                channel=channel,
                fractions=group.fractions,
                offset=round(fitted["offsets"][at], 6),
                is_normalised=quantified.study.asked.normalise and fitted["shared_rows"][at] >= MIN_SHARED_ROWS,
            )
            measurements[sample].append(measurement)
    return [
        QuantifiedSample(
            name=name,
            columns=columns,
            measurements=measurements[name],
            counts={
                level: sum(part["by_sample"][at] for part in ranges) for level, ranges in quantified.levels.items()
            },
        )
        for at, (name, columns) in enumerate(design.samples.items())
    ]


def _findings(quantified: Quantified, record: QuantificationRecord) -> Iterator[Finding]:
    if record["is_rough"]:
        yield warning(
            "rough-intensities",
            "The abundances are rough: they rest on the precursor intensities in the search results, which were not "
            "traced for quantification and are missing wherever a run did not identify the peptide.",
            "For better ones, give --quantify a table such as evidence.txt, lfq.tsv or FlashLFQ's.",
        )
    thin = []
    for name, run in quantified.runs.items():
        dropped = Counter(run["psms"]["dropped"])
        if dropped[NOT_FOUND] + dropped[NO_REPORTERS] > _MANY_MISSING * (
            run["psms"]["read"] - dropped[PEPTIDE_REJECTED]
        ):
            thin.append(name)
    if thin:
        message = f"More than {_MANY_MISSING:.0%} of the accepted PSMs have no intensity in {some_of(thin)}."
        yield warning("missing-intensities", message, "Check that the intensities are whole, and are of these runs.")
    unlisted = sorted({channel for run in quantified.runs.values() for channel in run["unlisted_channels"]})
    if unlisted:
        message = f"The channels {some_of(unlisted)} have no sample and are left out, though they have a little signal."
        yield note("unlisted-channels", f"{message} It is no more than the labels' impurities may give.")
    thinned = sum(of_range["thinned"] for of_range in quantified.levels.get("proteins", ()))
    if thinned:
        yield note(
            "shared-ions-left-out",
            f"{thinned:,} protein groups share peptides with a protein that was set aside, and lack their other "
            "peptides in some samples. The shared peptides seem to be that protein's, and do not count for them.",
        )

    samples = record["samples"]
    empty = [sample["name"] for sample in samples if not sample["counts"]["peptides"]]
    if not record["levels"]["peptides"]["accepted"]:
        yield warning(
            "empty-samples",
            "There are no abundances, because only peptides that pass at 1% are quantified, and none does.",
            "It takes at least 100 peptides to show an error rate of 1%, so analyse these runs together with others.",
        )
    elif empty:
        yield warning("empty-samples", f"No accepted peptide has an intensity in {some_of(empty)}.")
    apart = [
        sample["name"]
        for sample in samples
        if sample["counts"]["peptides"] and not all(place["is_normalised"] for place in sample["measurements"])
    ]
    if apart and record["normalised"] and len(samples) > 1:
        yield warning(
            "samples-not-normalised",
            f"{some_of(apart)} share hardly any peptide with the other samples, and so could not be normalised.",
            "If they are fractions of one sample, give them one name in the column `sample` of --samples.",
        )
