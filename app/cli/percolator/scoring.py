"""From Percolator's flags to a percogrid job, which scores the matches."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from percogrid import api
from percogrid.cli.closing import single_result
from percogrid.cli.percolator.flags import Options
from percogrid.cli.percolator.log import Log
from percogrid.cli.percolator.weights import Weights
from percogrid.cli.progress import progress_display
from percogrid.engine.errors import UsageError
from percogrid.engine.rescoring.columns import missing_features
from percogrid.engine.rescoring.model import Model
from percogrid.engine.settings import GridName, PepMethod, ProteinSettings, ReadSettings, Settings
from percogrid.results import Result

_ALL_ROWS = 10**9
_FEWEST_ROWS = 1000
_HIGHEST = {"trainfdr": 0.5, "cpos": 1e6, "cneg": 1e6}
_NEAR_ZERO = 1e-6
_NEAR_ONE = 0.999999


def protein_separator(options: Options) -> str:
    return (options["protein_name_separator"] or "\t").replace("\\t", "\t")


def pep_method(options: Options) -> PepMethod:
    return "spline" if options["irls_pep"] else "isotonic" if options["pava_pep"] else "ispline"


def settings_of(options: Options, log: Log) -> Settings:
    """But for what depends on the input."""
    if options["static"] and not options["init_weights"]:
        raise UsageError("--static needs the weights, by -W (--init-weights)")
    if options["post_processing_mix_max"] and options["post_processing_tdc"]:
        raise UsageError("give either -Y (--post-processing-tdc) or -y (--post-processing-mix-max)")
    if options["post_processing_mix_max"] and options["search_input"] == "concatenated":
        raise UsageError("-y (--post-processing-mix-max) is for separate searches, but -I says concatenated")
    own = options | ({"trainfdr": options["testfdr"]} if options["trainfdr"] == 0 else {})
    for name, highest in _HIGHEST.items():
        if (own[name] or 0) > highest:
            log.note(f"{name} is lowered to {highest:g}, the most that percogrid takes.")
            own[name] = highest
    if own["cneg"] and not own["cpos"]:
        log.note("--Cneg counts only together with --Cpos, so both costs are searched for.")
    return Settings(
        preset=own["preset"],
        cpos=own["cpos"] or (1 if own["quick_validation"] else None),
        cneg=(own["cpos"] and own["cneg"]) or None,
        train_size=max(own["subset_max_train"] or _ALL_ROWS, _FEWEST_ROWS),
        pep_method=pep_method(options),
        decoy_pattern=decoy_pattern(options) if options["fido_protein"] else None,
        reading=ReadSettings(protein_separator=protein_separator(options), as_given=True),
        allow_same_spectra=True,
        leak_guard=own["leak_guard"],
        strict=False,  # the stand-in gives its own verdict
        proteins=_fido_settings(options) if options["fido_protein"] else None,
        **_given(seed=own["seed"], iterations=own["maxiter"], train_fdr=own["trainfdr"]),
    )


def decoy_pattern(options: Options) -> str | None:
    return None if options["protein_decoy_pattern"] == "auto" else options["protein_decoy_pattern"] or None


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _fido_settings(options: Options) -> ProteinSettings:
    """Percolator takes probabilities of exactly 0 and 1, at which Fido's model has no answer."""
    given = _given(
        **{name: options[f"fido_{name}"] for name in ("alpha", "beta", "gamma")},
        search_above=options["fido_fast_gridsearch"],
        least_probability=options["fido_protein_truncation_threshold"],
    )
    given = {name: _NEAR_ONE if value == 1 else value for name, value in given.items()}
    given |= {name: _NEAR_ZERO for name in ("alpha", "gamma") if given.get(name) == 0}
    given |= _given(mse_threshold=options["fido_gridsearch_mse_threshold"])
    grid: GridName = "default" if options["fido_gridsearch_depth"] else "quick"
    return ProteinSettings(method="fido", grid=grid, calibrate=False, **given)


@dataclass(frozen=True)
class Scoring:
    runs: list[Path]
    features: list[str] | None
    options: Options
    scratch: Path
    log: Log

    def run(self, settings: Settings) -> tuple[Result, Model]:
        """The result, and the model whose weights are written."""
        weights = self._weights()
        if weights and self.options["static"]:
            static = weights.static_model()
            return self._apply(static, settings), static
        settings = replace(settings, direction=tuple((weights.raw if weights else self._direction()).items()))
        result, model = self._train(settings)
        started = [name for name, _ in settings.direction]
        unknown = missing_features(started, [*model.features, *(self.features or ())])
        if unknown:
            raise UsageError(f"the input has no feature {', '.join(unknown)}")
        if self.options["weights"] and settings.is_sensitive:
            # A later call must be able to apply them, and knows only the input's own features.
            self.log.note("the weights are those of the classic preset, and the scores those of the sensitive one.")
            model = self._train(replace(settings, preset="classic", proteins=None), "weights")[1]
        return result, model

    def _weights(self) -> Weights | None:
        path = self.options["init_weights"]
        if not path:
            return None
        if not path.exists():
            self.log.warn(f"{path}: does not exist, so a model is trained without it.")
            return None
        weights = Weights.read(path, self.features)
        if not weights.raw:
            self.log.warn(f"{path}: gives no feature a weight, so a model is trained without it.")
            return None
        if weights.is_renamed:
            self.log.warn(f"{path}: names other features than the input has, so its weights are taken by position.")
        return weights

    def _direction(self) -> dict[str, float]:
        name = self.options["default_direction"]
        return {name.removeprefix("-"): -1.0 if name.startswith("-") else 1.0} if name else {}

    def _train(self, settings: Settings, name: str = "percolator") -> tuple[Result, Model]:
        result = self._job(settings, name, None)
        model = Model.load(result.path / "model.json")
        if self.options["override"] and model.fallback and all(fit.weights for fit in model.folds):
            model = replace(model, fallback=None)
            result = self._apply(model, settings, name)
        return result, model

    def _apply(self, model: Model, settings: Settings, name: str = "percolator") -> Result:
        saved = self.scratch / "model.json"
        saved.write_text(model.to_json())
        return self._job(settings, name, saved)

    def _job(self, settings: Settings, name: str, model: Path | None) -> Result:
        execution = api.Execution(threads=self.options["num_threads"])
        job: dict[str, Any] = {"name": name, "model": model, "settings": settings, "overwrite": True}
        with progress_display(self.log.is_quiet) as show:
            return single_result(api.run(self.runs, self.scratch / "out", **job, execution=execution, on_progress=show))
