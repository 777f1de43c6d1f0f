"""The public interface as lines of text, so that a release can be pinned and a later one compared with it.

`python tests/interface.py FOLDER` writes the lines of the installed version into FOLDER, a file for each part.
"""

import inspect
import json
import re
import sqlite3
import sys
import tempfile
from contextlib import closing
from importlib.metadata import distribution
from pathlib import Path

import click
import pyarrow.parquet as pq
from several_searches import Spectra, other_pin, pin
from unfair import search

import percogrid
from percogrid.cli import percogrid as command_line
from servers import Processes
from support import write_rows

PAGES = [
    *("/", "/login", "/log", "/submit", "/jobs/1", "/jobs/1/datasets/pooled", "/jobs/1/datasets/pooled/psms"),
    *(f"/api/jobs/1/datasets/pooled/files/{name}" for name in ("report.html", "summary.json", "model.json")),
    *(f"/api/jobs/1/datasets/pooled/tables/peptides/{kind}" for kind in ("tsv", "parquet")),
    *(f"/api/jobs/1/datasets/pooled/tables/{table}/tsv" for table in ("peptide_runs", "protein_runs")),
    *(f"/api/jobs/1/datasets/pooled/exports/{name}" for name in ("mztab", "peptide_matrix", "protein_matrix")),
    *("/jobs/1/overview", "/dask/status", "/metrics", "/openapi.json"),
]
RECORDS = [
    *("/api/jobs", "/api/jobs/1", "/api/jobs/1/datasets/pooled/tables/proteins"),
    *("/api/nodes", "/api/disk", "/api/actions", "/health"),
]
FORMS = ["/login", "/submit", "/jobs/1/cancel", "/jobs/1/retry", "/logout"]
NOT_PUBLIC = ("quality.json", "sequences.parquet", "search-index")


def python_lines():
    for name in percogrid.__all__:
        value = getattr(percogrid, name)
        yield name
        if inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-2])
            continue
        yield from _signature(name, value)
        for member, own in vars(value).items() if inspect.isclass(value) else ():
            if not member.startswith("_") and (inspect.isfunction(own) or isinstance(own, property)):
                yield f"{name}.{member} is a {type(own).__name__}"
                yield from _signature(f"{name}.{member}", own) if inspect.isfunction(own) else ()


def _signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield f"{name} requires {[p.name for p in parameters if p.default is p.empty]}"
    for position, parameter in enumerate(parameters):
        yield f"{name} takes {parameter.name}"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {parameter.name} at position {position}"


def _commands(name, command):
    yield name, command
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", inner)


def command_lines():
    yield from (f"program {name}" for name in sorted(distribution("percogrid").entry_points.names))
    for name, command in _commands("percogrid", command_line):
        yield f"{name} requires {[parameter.opts[-1] for parameter in command.params if parameter.required]}"
        arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
        for position, argument in enumerate(arguments):
            for count in ("one", "several")[: 1 + (argument.nargs < 0)]:
                yield f"{name} takes {count} at position {position}"
        for option in (parameter for parameter in command.params if isinstance(parameter, click.Option)):
            for flag in [*option.opts, *option.secondary_opts]:
                yield f"{name} {flag}{'' if option.is_flag else ' VALUE'}"
                yield from (f"{name} {flag} {choice}" for choice in getattr(option.type, "choices", ()))
                yield from [f"{name} {flag} may be repeated"] * option.multiple
                yield from [f"{name} {flag} from {option.envvar}"] * bool(option.envvar)


def _key_paths(value, path):
    """The keys of nested JSON, but for those named after features, and the settings that a job repeats."""
    if isinstance(value, dict) and not path.endswith((".weights", ".request.settings")):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from _key_paths(inner, f"{path}.{key}")
    for inner in value if isinstance(value, list) else ():
        yield from _key_paths(inner, f"{path}[]")


def stored_lines(folder):
    runs = percogrid.simulate(folder / "runs", percogrid.Simulation(runs=2, spectra=1500, proteins=300))
    fasta = folder / "proteins.fasta"
    fasta.write_text("".join(f">SIM{number:06}\n{'PEPTIDEK' * (1 + number % 9)}\n" for number in range(300)))
    inference = percogrid.ProteinSettings(decoy_free=True, permutations=50)
    settings = percogrid.Settings(entrapment="SIM0002", fdr_groups="charge", proteins=inference)
    job = percogrid.run(runs, folder / "out", fasta=fasta, settings=settings, tsv=True)
    rescored = job.datasets["pooled"]
    for kind, result in {"run": rescored, "proteins": percogrid.infer_proteins(rescored.path, folder / "p")}.items():
        yield from (f"{kind}: {path.name}" for path in result.path.glob("[!.]*") if path.name not in NOT_PUBLIC)
        yield from _key_paths(result.summary, f"{kind}: summary")
        for level in result.levels:
            yield from (f"{kind}: {level}.{f.name} is {f.type}" for f in pq.read_schema(result.files(level)[0]))
    for table in ("peptide_runs", "protein_runs"):
        yield from (f"run: {table}.{f.name} is {f.type}" for f in getattr(rescored, table)().schema)
    yield from _key_paths(json.loads((rescored.path / "model.json").read_text()), "model")
    yield from (f"overview.{name}" for name in (job.path / "overview.tsv").read_text().split("\n")[0].split("\t"))
    yield from _described_and_combined(folder)
    plan = percogrid.plan(runs, folder / "planned")
    yield f"a plan has {plan.output.name}, {plan.datasets[0].name} and {len(plan.datasets[0].runs)} runs"


def _described_and_combined(folder):
    """What only some results have: samples, several searches, and unfair decoys."""
    spectra, settings = Spectra(1, 600), percogrid.Settings(splits=1)
    both = [pin(folder / "both" / "a.pin", spectra.search(1)), other_pin(folder / "both" / "b.pin", spectra.search(2))]
    combined = percogrid.run(both, folder / "combined", name="x", settings=settings).datasets["x"]
    yield from _key_paths({"searches": combined.summary["searches"]}, "combined: summary")
    yield f"combined: psms.search is {combined.psms().schema.field('search').type}"
    unfair = search(folder / "unfair.pin", "reversed whole", 300, 1)
    samples = write_rows(folder / "samples.tsv", [["run", "condition"], ["unfair", "treated"]])
    [run] = percogrid.run(unfair, folder / "u", samples=samples, settings=settings).datasets["unfair"].summary["runs"]
    yield from _key_paths({key: run[key] for key in ("sample", "unfair_decoys", "leaks")}, "run: summary.runs[]")


def server_lines(folder):
    percogrid.simulate(folder / "runs", percogrid.Simulation(runs=2, spectra=1500, proteins=300))
    with closing(Processes(folder)) as processes:
        server = processes.serve("--data-root", folder / "runs", "--workers", 1)
        server.finished("sim*.pin")
        described = server.http.get("/openapi.json").json()
        for path, methods in described["paths"].items():
            for method, route in methods.items():
                name, parameters = f"{method.upper()} {re.sub(r'{[^}]*}', '{}', path)}", route.get("parameters", [])
                queries = [parameter for parameter in parameters if parameter["in"] == "query"]
                yield f"{name} requires {[query['name'] for query in queries if query['required']]}"
                yield from (f"{name} takes {query['name']}" for query in queries)
        yield from (f"a job request takes {n}" for n in described["components"]["schemas"]["JobRequest"]["properties"])
        yield from (f"GET {page} gives {server.http.get(page).status_code}" for page in PAGES)
        for path in RECORDS:
            yield from _key_paths(server.http.get(path).json(), f"GET {path} gives ")
        yield from (f"metric {name}" for name in re.findall(r"(?m)^(percogrid_\w+)", server.http.get("/metrics").text))
        yield from (f"POST {form}" for form in FORMS if server.http.post(form).status_code not in (404, 405))
    with closing(sqlite3.connect(server.workspace / "jobs.sqlite")) as database:
        for table in ("jobs", "runs", "actions"):
            yield from (f"column {table}.{row[1]}" for row in database.execute(f"PRAGMA table_info({table})"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        parts = {"python": python_lines(), "commands": command_lines()}
        parts |= {"stored": stored_lines(Path(first)), "server": server_lines(Path(second))}
        Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
        for part, lines in parts.items():
            Path(sys.argv[1], f"{part}.txt").write_text("".join(f"{line}\n" for line in dict.fromkeys(lines)))
