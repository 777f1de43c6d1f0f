"""The arguments of a job, beside its inputs and its settings.

Each is declared once, here. The keywords of `run`, `plan`, `infer_proteins` and `Client.submit`, the flags, the API's
request and the fields of the web form all follow from these classes. `engine/parameters.py` explains `Parameter`.
An argument with a label also needs its place in the form's layout, `pages/submit.html`.
"""

import inspect
import os
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypedDict, TypeVar

from percogrid.engine.parameters import Parameter, Section, parameters_of
from percogrid.engine.settings import ProteinSettings, Settings

SOURCE_WORDS = ("inputs", "spectra")  # what --quantify takes in place of a path

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]

P = ParamSpec("P")
R = TypeVar("R")


class CommonArguments(TypedDict, total=False):
    """What every job takes, whether it begins with searches or with scored tables."""

    fasta: Annotated[
        PathLike | None,
        Parameter(
            "The database that was searched. It adds genes, modified sites, descriptions and coverage.",
            Section.MAIN,
            label="FASTA",
        ),
    ]
    gene_map: Annotated[
        PathLike | None,
        Parameter(
            "A table with the columns 'protein' and 'gene', for a database whose headers name no genes.",
            Section.PROTEINS,
            label="Genes of the proteins",
        ),
    ]
    present: Annotated[
        PathLike | None,
        Parameter(
            "A list of the accessions truly present, to test the error rates against.",
            Section.ERROR_RATES,
            label="Proteins known to be present",
        ),
    ]
    tsv: Annotated[
        bool | None,
        Parameter(
            "Write tab-separated text beside each Parquet table.", Section.MAIN, label="Also write each table as text"
        ),
    ]


class JobArguments(CommonArguments, total=False):
    """What a job that rescores searches takes, here or on a server."""

    samples: Annotated[
        PathLike | None,
        Parameter(
            "SDRF, or a table with a column 'run' and a row for every run. Its columns colour the charts.",
            Section.MAIN,
            label="Sample table",
        ),
    ]
    decoy: Annotated[
        PathLike | None,
        Parameter(
            "The decoy search of a single input, if targets and decoys were searched apart.",
            Section.MAIN,
            label="Decoy search",
        ),
    ]
    each: Annotated[
        bool | None,
        Parameter(
            "Give each input file a dataset. Otherwise all are pooled: one model, one set of q-values and one "
            "protein list.",
            Section.MAIN,
            label="Every run is its own dataset",
        ),
    ]
    manifest: Annotated[
        PathLike | None,
        Parameter("A table that says which runs belong to which dataset.", Section.MAIN, label="Manifest"),
    ]
    name: Annotated[
        str | None,
        Parameter(
            "The dataset's name, and so that of its folder of results.",
            Section.MAIN,
            label="Dataset name",
            default_text="that of the file or folder, or 'pooled'",
        ),
    ]
    spectra: Annotated[
        PathLike | None,
        Parameter(
            "mzML, MGF or MS2, or a folder of them named after the runs. They add features of the fragments, "
            "and a server then shows each match's spectrum.",
            Section.SPECTRA,
            label="Spectra",
        ),
    ]
    model: Annotated[
        PathLike | None,
        Parameter(
            "The model.json of an earlier result, to apply in place of training.",
            Section.RESCORING,
            label="Saved model",
        ),
    ]
    quantify: Annotated[
        PathLike | None,
        Parameter(
            "Give peptides and proteins abundances by sample. SOURCE is a file or a folder of intensities, 'inputs' "
            "for those in the search results, or 'spectra' for the reporter ions in --spectra.",
            Section.QUANTIFICATION,
            metavar="SOURCE",
            label="Intensities",
            words=SOURCE_WORDS,
        ),
    ]
    reference: Annotated[
        str | None,
        Parameter(
            "The sample that every plex holds, through which the plexes are joined.",
            Section.QUANTIFICATION,
            metavar="SAMPLE",
            label="Reference sample",
            default_text="each plex's mean, if their conditions are alike",
            max_length=1000,
        ),
    ]
    normalise: Annotated[
        bool | None,
        Parameter(
            "Even out the samples' loading. Switch it off if most proteins really change, as in a pull-down.",
            Section.QUANTIFICATION,
            label="Normalise the samples",
            default=True,
        ),
    ]


class LocalArguments(TypedDict, total=False):
    """What only a job takes that writes into the user's folder."""

    overwrite: Annotated[
        bool, Parameter("Replace a result of other settings or other runs.", Section.MAIN, default=False)
    ]
    strict: bool | None  # in place of the setting


class QueueArguments(TypedDict, total=False):
    """What only a job on a server takes."""

    add_to: Annotated[
        int | None,
        Parameter(
            "Also take that job's runs, and whatever else is not given here, such as its settings and project.",
            Section.SERVER,
            metavar="JOB",
            least=1,
            most=2**63 - 1,
        ),
    ]
    skip_missing: Annotated[
        bool,
        Parameter(
            "Go on without the earlier job's files that are gone.",
            Section.SERVER,
            label="Leave out earlier runs whose files are gone",
            default=False,
        ),
    ]
    model_of: Annotated[
        str | int | None,
        Parameter(
            "Apply an earlier job's model in place of training: its number, or JOB/DATASET if it has several.",
            Section.SERVER,
            metavar="JOB[/DATASET]",
            label="Apply the model of an earlier job",
            pattern=r"^[0-9]{1,18}(/.+)?$",
        ),
    ]
    project: Annotated[
        str | None,
        Parameter(
            "The tokens of this project will see the job.",
            Section.SERVER,
            metavar="NAME",
            label="Project",
            default_text="your token's, if it has just one",
        ),
    ]
    owner: Annotated[
        str | None,
        Parameter(
            "Whom the work is for. It is a label, and gives no rights.",
            Section.SERVER,
            label="Owner",
            default_text="your user name",
            max_length=100,
        ),
    ]
    description: Annotated[
        str | None, Parameter("The job's title in the queue.", Section.SERVER, label="Description", max_length=1000)
    ]
    priority: Annotated[
        int,
        Parameter(
            "From -100 to 100. Higher goes first.", Section.SERVER, label="Priority", least=-100, most=100, default=0
        ),
    ]


class RunArguments(JobArguments, LocalArguments, total=False):
    """The keywords of `run` and `plan`."""

    settings: Settings | None


class SubmitArguments(JobArguments, QueueArguments, total=False):
    """The keywords of `Client.submit`."""

    settings: Settings | dict[str, Any] | None
    strict: bool | None  # in place of the setting
    fail_on: str | Iterable[str] | None  # likewise
    normalise: bool | None  # without its default, so that it can be left to `add_to`


class ProteinArguments(CommonArguments, LocalArguments, total=False):
    """The keywords of `infer_proteins`."""

    decoy: Annotated[Paths, Parameter("A table whose rows are all decoys.", Section.MAIN, default=())]
    given_peps: Annotated[
        bool,
        Parameter("Give each peptide the PEP of its best PSM, as the table has it.", Section.READING, default=False),
    ]
    protein_scores: Annotated[
        PathLike | None,
        Parameter("Another tool's protein scores, for the decoy-free FDR.", Section.PROTEINS, research=True),
    ]
    settings: Settings | ProteinSettings | None


# The arguments that name a file or a folder.
FILE_ARGUMENTS = tuple(name for name, parameter in parameters_of(JobArguments).items() if parameter.kind is Path)
# Those of them that serve all runs of a job, and do not say what the runs are.
JOB_WIDE_FILES = tuple(name for name in FILE_ARGUMENTS if name not in ("manifest", "decoy", "spectra"))


def listed_paths(paths: Paths) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def keywords_of(declaration: type) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """A decorator for a function that ends in `**arguments: Unpack[declaration]`.

    `Unpack` speaks only to type checkers. With this, a misspelt keyword raises TypeError, the function gets the default
    of each one that is left out, and `help` lists them all.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        written = inspect.signature(function)
        *named, _ = written.parameters.values()
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=item.default, annotation=item.annotation)
            for name, item in parameters_of(declaration).items()
        ]
        signature = written.replace(parameters=[*named, *keywords])

        @wraps(function)
        def with_keywords(*args: P.args, **kwargs: P.kwargs) -> R:
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            return function(*bound.args, **bound.kwargs)

        with_keywords.__signature__ = signature  # type: ignore[attr-defined]
        return with_keywords

    return decorate
