"""From Percolator's flags to percogrid's settings."""

from __future__ import annotations

from typing import Any

from percogrid.cli.percolator.flags import Options
from percogrid.cli.percolator.log import Log
from percogrid.engine.errors import UsageError
from percogrid.engine.settings import GridName, PepMethod, ProteinSettings, ReadSettings, Settings

# Percolator takes any value of these flags, and `Settings` has limits.
_ALL_ROWS = 10**9
_FEWEST_ROWS = 1000
_HIGHEST = {"trainfdr": 0.5, "cpos": 1e6, "cneg": 1e6}
_NEAR_ZERO = 1e-6
_NEAR_ONE = 0.999999


def protein_separator(options: Options) -> str:
    return (options["protein_name_separator"] or "\t").replace("\\t", "\t")


def decoy_pattern(options: Options) -> str | None:
    """The mark of decoy accessions, or None if it is to be detected."""
    pattern = options["protein_decoy_pattern"]
    return pattern if pattern and pattern != "auto" else None


def pep_method(options: Options) -> PepMethod:
    if options["irls_pep"]:
        return "spline"
    if options["pava_pep"]:
        return "isotonic"
    return "ispline"


def settings_of(options: Options, log: Log) -> Settings:
    """The settings that follow from the flags alone, whatever the input is."""
    _refuse_contradictions(options)
    limited = _within_limits(options, log)
    cpos = limited["cpos"] or None
    cneg = limited["cneg"] or None
    if cneg and not cpos:
        log.note("--Cneg counts only together with --Cpos, so both costs are searched for.")
        cneg = None
    if options["quick_validation"] and not cpos:
        cpos = 1
    uses_fido = options["fido_protein"]
    return Settings(
        preset=options["preset"],
        cpos=cpos,
        cneg=cneg,
        train_size=max(options["subset_max_train"] or _ALL_ROWS, _FEWEST_ROWS),
        pep_method=pep_method(options),
        decoy_pattern=decoy_pattern(options) if uses_fido else None,
        reading=ReadSettings(protein_separator=protein_separator(options), as_given=True),
        allow_same_spectra=True,
        leak_guard=options["leak_guard"],
        proteins=_fido_settings(options) if uses_fido else None,
        **_given(seed=options["seed"], iterations=options["maxiter"], train_fdr=limited["trainfdr"]),
    )


def _refuse_contradictions(options: Options) -> None:
    if options["static"] and not options["init_weights"]:
        raise UsageError("--static needs the weights, by -W (--init-weights)")
    if options["post_processing_mix_max"] and options["post_processing_tdc"]:
        raise UsageError("give either -Y (--post-processing-tdc) or -y (--post-processing-mix-max)")
    if options["post_processing_mix_max"] and options["search_input"] == "concatenated":
        raise UsageError("-y (--post-processing-mix-max) is for separate searches, but -I says concatenated")


def _within_limits(options: Options, log: Log) -> Options:
    """The training FDR and the two costs, lowered where need be. A training FDR of 0 means the test FDR."""
    limited = {name: options[name] for name in _HIGHEST}
    if limited["trainfdr"] == 0:
        limited["trainfdr"] = options["testfdr"]
    for name, highest in _HIGHEST.items():
        if (limited[name] or 0) > highest:
            log.note(f"{name} is lowered to {highest:g}, the most that percogrid takes.")
            limited[name] = highest
    return limited


def _fido_settings(options: Options) -> ProteinSettings:
    """Fido with Percolator's choice of its parameters."""
    probabilities = _given(
        alpha=options["fido_alpha"],
        beta=options["fido_beta"],
        gamma=options["fido_gamma"],
        search_above=options["fido_fast_gridsearch"],
        least_probability=options["fido_protein_truncation_threshold"],
    )
    # Percolator takes probabilities of exactly 0 and 1, at which Fido's model has no answer.
    for name, value in probabilities.items():
        if value == 1:
            probabilities[name] = _NEAR_ONE
        elif value == 0 and name in ("alpha", "gamma"):
            probabilities[name] = _NEAR_ZERO
    grid: GridName = "default" if options["fido_gridsearch_depth"] else "quick"
    return ProteinSettings(
        method="fido",
        grid=grid,
        calibrate=False,
        **probabilities,
        **_given(mse_threshold=options["fido_gridsearch_mse_threshold"]),
    )


def _given(**values: Any) -> dict[str, Any]:
    """The values that are not None, so that the others keep their defaults."""
    return {name: value for name, value in values.items() if value is not None}
