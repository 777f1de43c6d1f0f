"""HTML pages that need no network: a dataset's report, and the overview of a batch."""

from __future__ import annotations

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2

from percogrid.engine.plots.figures import LEVEL_NAMES, entrapment_figures, figures
from percogrid.engine.summary import EntrapmentCheck, Summary
from percogrid.engine.version import VERSION

ASSETS = Path(__file__).with_name("assets")
_SCRIPTS_GO_HERE = b"<!--bokeh-->"


@cache
def templates() -> jinja2.Environment:
    """The Jinja environment of the report's parts, which the dashboard shares."""
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ASSETS),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    pages.filters["count"] = lambda value: f"{value:,}" if isinstance(value, int) else ""
    pages.globals.update(version=VERSION, level_names=LEVEL_NAMES)
    return pages


@cache
def bokeh_scripts() -> bytes:
    """BokehJS, found without importing Bokeh, which would take longer than all the rest of a report."""
    package = find_spec("bokeh")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("bokeh is not installed")
    folder = Path(package.origin).parent / "server" / "static" / "js"
    return b"\n".join((folder / name).read_bytes() for name in ("bokeh.min.js", "bokeh-api.min.js"))


def _with_plots(template: str, **values: Any) -> bytes:
    before, _, after = (
        templates().get_template(template).render(values).encode(errors="replace").partition(_SCRIPTS_GO_HERE)
    )
    return b"".join([before, b"<script>", bokeh_scripts(), b"</script>", after])


def render_report(summary: Summary) -> bytes:
    return _with_plots("report.html", summary=summary, sections=figures(summary))


def render_check(dataset: str, check: EntrapmentCheck) -> bytes:
    """The page of a test against entrapment."""
    return _with_plots("check.html", dataset=dataset, check=check, figures=entrapment_figures(check))


def render_overview(rows: list[dict[str, Any]]) -> bytes:
    return templates().get_template("overview.html").render(rows=rows).encode(errors="replace")
