"""HTML pages that need no network: a dataset's report, and the overview of a batch."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2
import pyarrow as pa
from jinja2.bccache import Bucket

from percogrid.engine.findings import text_of
from percogrid.engine.plots.figures import entrapment_figures
from percogrid.engine.plots.protein_list import protein_list
from percogrid.engine.plots.views import result_view
from percogrid.engine.quantification.quality import SampleQuality
from percogrid.engine.study.lists import list_counts
from percogrid.engine.study.protein_rows import as_reported
from percogrid.engine.study.quality import StudyQuality
from percogrid.engine.study.wording import LEVEL_NAMES, NOUNS, WHY_ZERO, telling_q
from percogrid.engine.summary import ESTIMATE_NAMES, EntrapmentCheck, Summary
from percogrid.engine.verdict import Verdict
from percogrid.engine.version import VERSION

ASSETS = Path(__file__).with_name("assets")
_SCRIPTS_GO_HERE = b"<!--bokeh-->"
_PROTEINS_GO_HERE = b"<!--proteins-->"
_LATER_CHECK = b"<!--later check-->"  # stands before and after its verdict
_MOST_BYTES = 4_950_000
_MOST_RUNS = 800  # of a report, so that it can be mailed


@dataclass(frozen=True)
class Listed:
    """The rows that a report shows."""

    proteins: pa.Table | None  # the accepted groups, or else the best
    runs_of_group: Mapping[int, int]  # how many runs have each
    set_aside: Mapping[int, list[str]]  # the proteins whose peptides each group explains
    peptides: pa.Table | None  # the best, where none is accepted at 1%


class _CompiledTemplates(jinja2.FileSystemBytecodeCache):
    """A cache of compiled templates, kept where that is possible. Compiling them takes longer than filling them."""

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError, EOFError, ValueError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            Path(self.directory).mkdir(exist_ok=True)
            super().dump_bytecode(bucket)


@cache
def templates() -> jinja2.Environment:
    """The Jinja environment of the report's parts, which the dashboard shares."""
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ASSETS),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        bytecode_cache=_CompiledTemplates(
            str(ASSETS.with_name("__pycache__")), f"%s.percogrid-{VERSION}.jinja-{jinja2.__version__}"
        ),
    )
    pages.filters["count"] = lambda value: f"{value:,}" if isinstance(value, int) else ""
    pages.filters["telling_q"] = telling_q
    pages.filters["list_counts"] = list_counts
    pages.filters["text"] = text_of
    pages.filters["verdict"] = Verdict.of
    pages.filters["file_name"] = lambda path: re.split(r"[/\\]", path)[-1]
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pages.globals.update(
        version=VERSION, level_names=LEVEL_NAMES, nouns=NOUNS, why_zero=WHY_ZERO, estimates=ESTIMATE_NAMES
    )
    return pages


@cache
def bokeh_scripts() -> bytes:
    """BokehJS, found without importing Bokeh, which would take longer than all the rest of a report."""
    package = find_spec("bokeh")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("bokeh is not installed")
    folder = Path(package.origin).parent / "server" / "static" / "js"
    return b"\n".join((folder / name).read_bytes() for name in ("bokeh.min.js", "bokeh-api.min.js"))


def plots_script() -> bytes:
    """The script that draws the figures, for a page that does not hold it itself."""
    return templates().get_template("plots.js").render().encode()


def _with_plots(template: str, **values: Any) -> bytes:
    """A page with BokehJS in its place, if it has one for it."""
    page = templates().get_template(template).render(values).encode(errors="replace")
    before, mark, after = page.partition(_SCRIPTS_GO_HERE)
    if not mark:
        return page
    return b"".join([before, b"<script>", bokeh_scripts(), b"</script>", after])


def render_report(
    summary: Summary, quality: StudyQuality | None, listed: Listed, samples: SampleQuality | None = None
) -> bytes:
    """A dataset's report. The list of proteins takes the room that the rest leaves."""
    made = datetime.now(UTC).astimezone().date().isoformat()
    view = result_view(summary, quality, most_runs=_MOST_RUNS, samples=samples)
    page = _with_plots("report.html", listed=listed, made=made, **view)
    if listed.proteins is None:
        return page
    groups = as_reported(listed.proteins, summary)
    rows = protein_list(groups, listed.runs_of_group, listed.set_aside, room=_MOST_BYTES - len(page))
    return page.replace(_PROTEINS_GO_HERE, rows)


def undated(report: bytes) -> bytes:
    """A report without its date and a later check's verdict, which are all that tell two of one result apart."""
    return re.sub(rb'<time id="made">[^<]*</time>', b"", with_later_check(report, None), count=1)


def with_later_check(report: bytes, failed: Verdict | None) -> bytes:
    """A finished report that begins with the verdict of a failed `percogrid check`, or no longer does."""
    before, begins, rest = report.partition(_LATER_CHECK)
    if begins:
        report = before + rest.partition(_LATER_CHECK)[2]
    if failed is None:
        return report
    box = templates().get_template("later_check.html").render(verdict=failed).encode(errors="replace")
    return report.replace(b"<main>", b"<main>" + _LATER_CHECK + box + _LATER_CHECK, 1)


def render_check(verdict: Verdict, check: EntrapmentCheck) -> bytes:
    """The page of a test against entrapment. `verdict` is that of the result, whatever the test says."""
    return _with_plots("check.html", verdict=verdict, check=check, figures=entrapment_figures(check))


def render_overview(rows: list[dict[str, Any]], batch: dict[str, Any], table_checksum: str) -> bytes:
    """The overview of an output folder. `batch` is what `batch_view` gives."""
    return _with_plots("overview.html", rows=rows, table_checksum=table_checksum, **batch)
