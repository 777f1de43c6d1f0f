"""The paragraph of methods that an author can paste into a paper, made from what a result says was done."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from percogrid.engine.naming.files import path_parts
from percogrid.engine.naming.search_terms import UNSPECIFIC, modification_in_words, tolerance_in_words
from percogrid.engine.study.wording import NOUNS, some_of, telling_q
from percogrid.engine.summary import QuantificationRecord, SearchSettings, Summary

_SOURCES = {
    "Käll et al. 2007": "Käll L, Canterbury JD, Weston J, Noble WS, MacCoss MJ (2007). Semi-supervised learning for "
    "peptide identification from shotgun proteomics datasets. Nat Methods 4, 923–925.",
    "Bouwmeester et al. 2021": "Bouwmeester R, Gabriels R, Hulstaert N, Martens L, Degroeve S (2021). DeepLC can "
    "predict retention times for peptides that carry as-yet unseen modifications. Nat Methods 18, 1363–1369.",
    "Elias and Gygi 2007": "Elias JE, Gygi SP (2007). Target-decoy search strategy for increased confidence in "
    "large-scale protein identifications by mass spectrometry. Nat Methods 4, 207–214.",
    "Käll et al. 2008": "Käll L, Storey JD, MacCoss MJ, Noble WS (2008). Assigning significance to peptides "
    "identified by tandem mass spectrometry using decoy databases. J Proteome Res 7, 29–34.",
    "Keich et al. 2015": "Keich U, Kertesz-Farkas A, Noble WS (2015). Improved false discovery rate estimation "
    "procedure for shotgun proteomics. J Proteome Res 14, 3148–3161.",
    "Serang et al. 2010": "Serang O, MacCoss MJ, Noble WS (2010). Efficient marginalization to compute protein "
    "posterior probabilities from shotgun mass spectrometry data. J Proteome Res 9, 5346–5357.",
    "The et al. 2022": "The M, Samaras P, Kuster B, Wilhelm M (2022). Reanalysis of ProteomicsDB using an accurate, "
    "sensitive, and scalable false discovery rate estimation approach for protein groups. Mol Cell Proteomics 21, "
    "100437.",
    "Teng et al. 2014": "Teng B, Huang T, He Z (2014). Decoy-free protein-level false discovery rate estimation. "
    "Bioinformatics 30, 675–681.",
}
_FDR = {
    "competition": "target-decoy competition (Elias and Gygi 2007)",
    "pi0": "counting the decoys of a separate search, scaled by the share of wrong targets (Käll et al. 2008)",
    "mix-max": "the mix-max procedure (Keich et al. 2015)",
}
_PEPS = {
    "spline": "spline regression",
    "klr": "kernel logistic regression",
    "isotonic": "isotonic regression",
    "ispline": "monotone spline regression",
}
_PROTEIN_FDR = {
    "estimated": "from its posterior probabilities",
    "empirical": "by counting decoy groups",
    "decoy_free": "without decoys, by permutation (Teng et al. 2014)",
}
_SPECIFICITY = {"full": " (fully specific)", "semi": " (semi-specific)"}
_UNLIMITED = 100  # missed cleavages; MS-GF+ writes 1000 where it has no limit
_MOST_SEARCHES = 6  # that a paragraph describes
_LEARNED = {"run:RetentionSurprise": "retention time", "run:MassSurprise": "mass error", "run:ChargeError": "charge"}


@dataclass(frozen=True)
class Methods:
    text: str
    references: list[str]  # those that the text cites


def methods_paragraph(summary: Summary) -> Methods:
    program = f"percogrid {summary['versions']['percogrid']}"
    if "runs" in summary:
        sentences = [
            *_searches(summary),
            *_inputs(summary, program),
            *_rescoring(summary),
            *_error_rates(summary["settings"]),
        ]
    else:
        sentences = [f"{summary['peptides_read']:,} scored peptides were analysed with {program}."]
    text = " ".join(
        [
            *sentences,
            *_proteins(summary),
            *_outcome(summary),
            *_genes(summary),
            *_sites(summary),
            *_quantification(summary),
            *_caveats(summary),
        ]
    )
    return Methods(text, [source for key, source in _SOURCES.items() if key in text])


def _searches(summary: Summary) -> Iterator[str]:
    """The settings of each search, as far as its files state them."""
    runs = summary["runs"]
    names = defaultdict[int, list[str]](list)
    for run in runs:
        for search in run["searches"].values() if "searches" in run else [run]:
            if "search_settings" in search:
                names[search["search_settings"]].append(run["name"])
    for number, of_search in list(names.items())[:_MOST_SEARCHES]:
        searched = list(dict.fromkeys(of_search))
        subject = "The spectra" if len(searched) == len(runs) else f"The spectra of {some_of(searched)}"
        yield from _search(subject, summary["search_settings"][number])
    if len(names) > _MOST_SEARCHES:
        yield f"The result's summary has the settings of the other searches ({len(names) - _MOST_SEARCHES:,})."


def _search(subject: str, settings: SearchSettings) -> Iterator[str]:
    engine = " ".join(filter(None, (settings.get("engine"), settings.get("engine_version"))))
    databases = _listed([path_parts(path)[-1] for path in settings.get("databases", ())])
    details = list(_digestion(settings))
    if "precursor_tolerance" in settings:
        details.append(f"a precursor tolerance of {tolerance_in_words(settings['precursor_tolerance'])}")
    if "fragment_tolerance" in settings:
        details.append(f"a fragment tolerance of {tolerance_in_words(settings['fragment_tolerance'])}")
    clauses = (
        engine and f" with {engine}",
        databases and f" against {databases}",
        details and f", using {_listed(details)}",
    )
    if details or databases or "engine_version" in settings or "modifications" in settings:
        yield f"{subject} were searched{''.join(clause for clause in clauses if clause)}."
    for kind, is_fixed in (("fixed", True), ("variable", False)):
        mods = [modification_in_words(mod) for mod in settings.get("modifications", ()) if mod["is_fixed"] == is_fixed]
        if mods:
            yield f"The {kind} {'modifications were' if len(mods) > 1 else 'modification was'} {_listed(mods)}."


def _digestion(settings: SearchSettings) -> Iterator[str]:
    enzymes = _listed(settings.get("enzymes", []))
    if settings.get("specificity") == "none":
        yield UNSPECIFIC
        return
    if enzymes:
        yield enzymes + _SPECIFICITY.get(settings.get("specificity", ""), "")
    missed = settings.get("missed_cleavages")
    if missed is not None:
        words = {0: "no missed cleavage", 1: "up to one missed cleavage"}.get(
            missed, f"up to {missed} missed cleavages"
        )
        yield words if missed < _UNLIMITED else "any number of missed cleavages"


def _inputs(summary: Summary, program: str) -> Iterator[str]:
    runs = summary["runs"]
    settings = summary["settings"]
    stated = summary.get("search_settings", [])
    named = (stated[run["search_settings"]].get("engine") if "search_settings" in run else None for run in runs)
    engines = _listed(sorted({name or run["engine"] or "" for name, run in zip(named, runs, strict=True)} - {""}))
    results = f"{engines} search results" if engines else "search results"
    run_count = "one run" if len(runs) == 1 else f"{len(runs):,} runs"
    yield (
        f"The {results} of {run_count} were analysed with {program} "
        f"(preset {settings['preset']}, seed {settings['seed']})."
    )
    searches = summary.get("searches")
    if searches:
        yield f"The matches of {len(searches)} searches of the same spectra competed for each spectrum once rescored."


def _rescoring(summary: Summary) -> Iterator[str]:
    runs = summary["runs"]
    settings = summary["settings"]
    models = [summary["model"]] if summary["model"] else [run["model"] for run in runs]
    if all(model["fallback"] for model in models):
        score = _listed(sorted({model["best_single_feature"] for model in models}))
        yield f"Peptide-spectrum matches (PSMs) were ranked by the best single feature ({score})."
        return
    if settings["saved_model"]:
        how = "trained on an earlier dataset"
    elif summary.get("searches") and settings["model_per"] != "run":
        how = "trained on each search with cross-validation"
    elif summary["model"]:
        how = "trained on the dataset with cross-validation"
    elif settings["model_per"] != "run":
        how = "trained with cross-validation on the runs with spectra and on those without, each by themselves"
    else:
        how = "trained on each run with cross-validation"
    yield (
        "Peptide-spectrum matches (PSMs) were rescored by a semi-supervised linear support vector machine, as in "
        f"Percolator (Käll et al. 2007), {how}."
    )
    derived = [run["derived_features"] for run in runs if run["derived_features"]]
    used = {name for features in derived for name in features["used"]}
    learned = [words for name, words in _LEARNED.items() if name in used]
    if learned:
        yield f"Added features measured how well each match's {_listed(learned)} agreed with those of its run."
    if any(fit["predicted"] for features in derived for fit in features["retention"]):
        is_deeplc = settings["predictor"] == "deeplc"
        predictor = "DeepLC (Bouwmeester et al. 2021)" if is_deeplc else "percogrid's built-in neural network"
        yield f"Retention times were predicted by {predictor} and calibrated to each run."
    tolerances = sorted({run["fragment_tolerance"] for run in runs if run["fragment_tolerance"]})
    if tolerances and settings["reading"]["fragment_features"]:
        yield f"Fragment ions were matched to the spectra within {_listed(tolerances)} to give further features."
    leaks = sorted({leak["feature"] for run in runs for leak in run["leaks"]})
    if leaks:
        yield f"Features that told wrong targets from decoys were left out ({', '.join(leaks)})."


def _error_rates(settings: Mapping[str, Any]) -> Iterator[str]:
    method = _FDR[settings["fdr"]]
    if settings["all_matches"] and settings["fdr"] == "competition":
        method = "counting decoys among all matches (Elias and Gygi 2007)"
    ratio = f", with {settings['decoy_ratio']:g} decoys per target" if settings["decoy_ratio"] != 1 else ""
    yield (
        f"For PSMs and for peptides, q-values were estimated over the whole dataset by {method}{ratio}, and "
        f"posterior error probabilities by {_PEPS[settings['pep_method']]}."
    )
    if settings["chimeric"]:
        yield "A spectrum could keep several different peptides."
    kind = settings["fdr_groups"]
    if kind:
        yield f"Further q-values were estimated within groups of matches, formed by “{kind}”."


def _proteins(summary: Summary) -> Iterator[str]:
    if "proteins" not in summary:
        return
    estimate = summary["proteins"]["q_value"]
    fido = summary["fido"]
    if estimate == "picked":
        yield "Proteins were grouped, and their q-values estimated, as picked protein groups (The et al. 2022)."
        if "upgraded_from" not in summary:
            yield "Groups with fewer than two accepted unique peptides also had to pass the threshold among themselves."
    elif estimate == "given_peps":
        yield (
            "Proteins were grouped as picked protein groups (The et al. 2022). There were no decoys, so their q-values "
            "were estimated from the posterior error probabilities of their peptides."
        )
    else:
        yield (
            f"Proteins were inferred with Fido (Serang et al. 2010; α = {fido['alpha']:g}, β = {fido['beta']:g}, "
            f"γ = {fido['gamma']:g}), and their q-values estimated {_PROTEIN_FDR[estimate]}."
        )
    least = summary["settings"]["proteins"]["min_peptides"]
    if least:
        noun = "peptides" if least > 1 else "peptide"
        yield f"A group needed at least {least} accepted unique {noun}."


def _outcome(summary: Summary) -> Iterator[str]:
    for q in (0.01, 0.05):
        found = [
            f"{accepted[str(q)]:,} {NOUNS[level]}"
            for level, accepted in summary["counts"].items()
            if telling_q(accepted) == q
        ]
        if found:
            yield f"In all, {_listed(found)} were accepted at a false discovery rate of {q:.0%}."


def _genes(summary: Summary) -> Iterator[str]:
    if "genes" in summary:
        accepted = summary["genes"]["accepted"]["0.01"]
        yield (
            "Each protein was also replaced by its gene, and the genes were grouped and picked in the same way as "
            f"picked protein groups (The et al. 2022), which accepted {accepted:,} at a false discovery rate of 1%."
        )


def _sites(summary: Summary) -> Iterator[str]:
    if "sites" in summary:
        accepted = summary["sites"]["accepted"]["0.01"]
        yield (
            "The q-values of modified sites were estimated from decoys, separately for each modification on each kind "
            f"of residue, which accepted {accepted:,} at 1%; the placement of each modification is the search "
            "engine's, and no false localisation rate is claimed."
        )


def what_was_measured(record: QuantificationRecord) -> str:
    """One sentence on what has abundances, in how many samples, and from what."""
    counts = [f"{level['measured']:,} {NOUNS[name]}" for name, level in record["levels"].items()]
    sample_count = len(record["samples"])
    samples = "one sample" if sample_count == 1 else f"{sample_count:,} samples"
    plex_count = len(record["plexes"])
    if record["method"] == "label-free":
        how = "without labels"
    else:
        how = "with isobaric labels in " + ("one plex" if plex_count == 1 else f"{plex_count:,} plexes")
    return f"Abundances of {_listed(counts)} were measured in {samples}, {how}, from {_intensities(record)}."


def _intensities(record: QuantificationRecord) -> str:
    kind = "reporter ion intensities" if record["method"] == "isobaric" else "precursor intensities"
    if record["source"] == "spectra":
        levels = _listed([f"MS{level}" for level in record["ms_levels"]])
        return f"the {kind} in the {levels} spectra" if levels else f"the {kind} in the spectra"
    if record["source"] == "inputs":
        return f"the {kind} in the search results"
    return f"the {kind} in {_listed(record['formats'])}"


def _quantification(summary: Summary) -> Iterator[str]:
    record = summary.get("quantification")
    if not record:
        return
    yield what_was_measured(record)
    if record["is_rough"]:
        yield "These intensities are rough, since the peaks were not traced for quantification."
    yield "Only identifications accepted at 1% were quantified."
    if record["ions_without_psm"]:
        yield "Intensities of accepted peptides were also used in runs that had no accepted PSM of them."
    if record["min_purity"] is not None:
        yield f"Spectra with a known precursor purity under {record['min_purity']:.0%} were left out."
    proteins = record["levels"].get("proteins")
    if proteins:
        razor = f", or by razor peptides for the {proteins['by_razor']:,} that had none" if proteins["by_razor"] else ""
        yield f"Protein groups were measured by their unique peptides{razor}."
    places = [place for sample in record["samples"] for place in sample["measurements"]]
    normalised = sum(place["is_normalised"] for place in places)
    units = "channels of each plex" if record["method"] == "isobaric" else "samples"
    if normalised:
        rest = f", except for {len(places) - normalised:,} that shared too few" if normalised < len(places) else ""
        yield f"The {units} were normalised on the half of the analytes that varied least{rest}."
    else:
        yield "The intensities were not normalised."
    yield from _summarising(record)
    yield "Missing values were not imputed."


def _summarising(record: QuantificationRecord) -> Iterator[str]:
    if record["method"] == "label-free":
        fractions = [place["fractions"] for sample in record["samples"] for place in sample["measurements"]]
        if any(len(injections) > 1 for of_sample in fractions for injections in of_sample):
            yield "Repeated injections were averaged."
        if any(len(of_sample) > 1 for of_sample in fractions):
            yield "The fractions of a sample were added up."
        if len(record["samples"]) > 1:
            yield "Abundances were fitted to the ratios of the ions that samples shared, by robust weighted regression."
        return
    yield "Each channel was summed over all spectra of a plex, and percogrid did not correct for isotopic impurities."
    if len(record["plexes"]) > 1:
        reference = record["reference"]
        bridge = f"the reference sample “{reference}”" if reference else "the mean of each plex's channels"
        if record["is_mean_weighted"]:
            bridge += ", weighted so that all plexes had the same mix of conditions"
        yield f"Plexes were joined through {bridge}."


def _caveats(summary: Summary) -> Iterator[str]:
    if summary["trusted"] is False:
        yield "The error rates failed percogrid's checks, and cannot be relied on."
    if not summary["complete"]:
        yield "Some runs could not be used, and are missing from these results."


def _listed(words: list[str]) -> str:
    """Words as in a sentence: a, b and c."""
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"
