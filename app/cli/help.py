"""The help of commands with many options: in groups, with the few that most people need first."""

from __future__ import annotations

from collections import defaultdict

import click

_GROUPS = {
    "Main options": "output fasta samples decoy each manifest name tsv overwrite workers dry-run help",
    "Server": "server token ca wait add-to skip-missing model-of project owner description priority",
    "Reading the searches": "decoy-pattern decoy-ratio protein-separator allow-same-spectra chimeric rank-delta "
    "min-peaks ignore-feature given-peps",
    "Spectra": "spectra fragment-tolerance fragment-charge fragment-features intensities",
    "Rescoring": "preset model model-per seed retention predictor recalibration peptide-features leak-guard splits "
    "train-size train-fdr iterations cpos cneg",
    "Error rates": "fdr pep-method fdr-groups strict fail-on entrapment entrapment-ratio present",
    "Proteins": "proteins method min-peptides enzyme decoy-free permutations protein-scores",
    "Fido": "grid alpha beta gamma grouping least-probability calibrate roc-weight roc-decoys mse-threshold "
    "search-above",
    "Where it runs": "memory-limit scheduler tls cluster dashboard",
}
_OTHERS = "Other options"
_PLACES = {f"--{flag}": (title, at) for title, flags in _GROUPS.items() for at, flag in enumerate(flags.split())}


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = defaultdict[str, list[tuple[int, tuple[str, str]]]](list)
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                title, place = _PLACES.get(max(option.opts, key=len), (_OTHERS, 0))
                sections[title].append((place, record))
        for title in (title for title in (*_GROUPS, _OTHERS) if title in sections):
            with formatter.section(title):
                formatter.write_dl([record for _, record in sorted(sections[title])])
