// The charts that set runs side by side. They follow the column of the samples that the reader has chosen.
// The samples of a quantified dataset are drawn in the same way, and have a choice of their own.

// The `runs` and `columns` of `run_data` in runs.py or of `sample_data` in samples.py, and the page's controls for them.
function subjectOf(name) {
  const { runs = [], columns = [] } = JSON.parse(document.getElementById(`${name}-data`)?.textContent ?? "{}");
  const choice = document.getElementById(`${name}-grouping`);
  return { runs, columns, choice, legend: document.getElementById(`${name}-legend`) };
}

const OF_RUNS = subjectOf("run");
const SAMPLES = subjectOf("sample");
const RUNS = OF_RUNS.runs;
const subjectOfChart = (spec) => (spec.x === "Run" ? OF_RUNS : SAMPLES);

const SAMPLE_COLOURS = [...COLOURS.slice(0, 5), "#17a2b8", "#8c564b", "#e377c2", "#8a9a1b", "#34495e"];
const CLASS_COLOURS = ["#48545f", "#a9b4bf", "#b59a5a", "#6fa8a0", "#c9a0b4", "#1b2530"]; // unlike those of samples
const OUTLIER_COLOUR = "#e8a213";
const NAMES_ON_AXIS = 12;
const LETTERS_OF_NAME = 13;
const LETTERS_ACROSS_AXIS = 28; // names with more in all are slanted

const linkToRun = ({ page, name }) => `${page}#run=${encodeURIComponent(name)}`;

// The chosen column, if any, and the runs in its order. Each has its `number` on the page, and its `place` on an axis.
function arrangement(subject, numbers = [...subject.runs.keys()]) {
  const column = subject.columns[subject.choice?.selectedIndex];
  const runs = numbers.map((number) => {
    const run = subject.runs[number];
    const group = column?.ofRun[number] ?? 0;
    const colour = SAMPLE_COLOURS[group % SAMPLE_COLOURS.length];
    return { ...run, number, group, colour, label: column?.labels[group] };
  });
  runs.sort((a, b) => a.group - b.group);
  return { column, runs: runs.map((run, index) => ({ ...run, place: index + 1 })) };
}

// How many first letters all names share, as far as they must go for the names to fit.
function sharedStart(names) {
  let length = 0;
  while (names.every((name) => length < name.length - LETTERS_OF_NAME && name[length] === names[0][length])) {
    length++;
  }
  return length;
}

// Bokeh would take some texts for TeX.
const withoutTex = (text) => text.replaceAll(/[$\\]/g, "_");

// A few runs are named, by the part in which their names differ. Of more, the groups are.
function nameRuns(axis, { column, runs }, { maySlant }) {
  const isByGroup = column && runs.length > NAMES_ON_AXIS;
  let ticks = runs;
  if (isByGroup) {
    ticks = column.labels.map((name, group) => {
      const first = runs.findIndex((run) => run.group === group);
      const last = runs.findLastIndex((run) => run.group === group);
      return { name, place: (first + last) / 2 + 1 };
    });
    ticks = ticks.filter(({ place }) => place > 0); // a chart of some of the samples may lack a group
  }
  const step = Math.ceil(ticks.length / NAMES_ON_AXIS);
  const named = ticks.filter((_, index) => index % step === 0);
  const start = sharedStart(named.map(({ name }) => name));
  const end = start + LETTERS_OF_NAME;
  const labels = new Map();
  for (const { name, place } of named) {
    const before = start ? "…" : "";
    const after = name.length > end ? "…" : "";
    labels.set(place, withoutTex(before + name.slice(start, end) + after));
  }
  axis.ticker = new Bokeh.FixedTicker({ ticks: [...labels.keys()] });
  axis.major_label_overrides = labels;
  axis.axis_label = isByGroup ? withoutTex(column.name) : "";
  if (maySlant && [...labels.values()].join("").length > LETTERS_ACROSS_AXIS) {
    axis.major_label_orientation = 0.8;
  }
}

const rangeOf = (runs) => span(0.4 - runs.length / 100, 1.01 * runs.length + 0.6);

// One or more series with a value for each run, as bars, stacked bars or dots.
function byRunChart(spec) {
  const { column, runs } = arrangement(subjectOfChart(spec));
  const plot = frame(spec, { x_range: rangeOf(runs) });
  const x = runs.map((run) => run.place);
  const colour = runs.map((run) => run.colour);
  const isOfClasses = spec.y === "% of PSMs"; // whose colours are taken, so that a band below shows the samples'
  const classColours = column ? CLASS_COLOURS : COLOURS;
  const isCrowded = runs.length > MOST_SPACED_BARS;
  const isDotted = spec.style === "dots" || (spec.style === "bars" && isCrowded);

  if (spec.low) {
    plot.segment({
      source: table({ x, low: inOrderOf(runs, spec.low), high: inOrderOf(runs, spec.high), colour }),
      x0: field("x"),
      x1: field("x"),
      y0: field("low"),
      y1: field("high"),
      line_color: field("colour"),
      line_alpha: 0.45,
      line_width: isCrowded ? 1 : 3,
    });
  }

  const drawnSeries = [];
  let stacked = runs.map(() => 0);
  for (const [index, { name, values }] of spec.series.entries()) {
    const color = isOfClasses ? classColours[index % classColours.length] : field("colour");
    let drawn;
    if (isDotted) {
      const source = table({ x, y: inOrderOf(runs, values), colour });
      drawn = plot.scatter(field("x"), field("y"), { source, color, size: isCrowded ? 3.5 : 8 });
    } else {
      const bottom = stacked;
      stacked = runs.map((run, row) => bottom[row] + (values[run.number] ?? 0));
      drawn = plot.vbar({
        source: table({ x, colour, bottom, top: stacked }),
        x: field("x"),
        bottom: field("bottom"),
        top: field("top"),
        width: isCrowded ? 1 : 0.7,
        fill_color: color,
        line_color: isCrowded ? color : null,
        line_width: 0.5,
      });
    }
    drawnSeries.push({ name, drawn });
  }

  const highest = Math.max(...stacked, ...spec.series.map(({ values }) => Math.max(...values)));
  const bandBottom = isOfClasses && column ? -0.07 * highest : 0;
  if (bandBottom) {
    const source = table({ x, colour });
    plot.vbar({ source, x: field("x"), width: 1, bottom: bandBottom, top: 0.4 * bandBottom, color: field("colour") });
  }
  const outliers = runs.filter((run) => run.flags);
  if (spec.low || spec.hasNoZero) {
    plot.y_range.renderers = [...plot.renderers]; // and not the pointers, which have a range of their own
    plot.y_range.range_padding = outliers.length ? 0.3 : 0.1;
  } else {
    plot.y_range = span(bandBottom, (outliers.length ? 1.14 : HEADROOM) * (highest || 1));
  }
  pointAt(plot, outliers);
  if (isOfClasses) {
    addLegendAbove(plot, drawnSeries);
  }
  linkRuns(plot, runs, spec);
  plot.xgrid.grid_line_color = null;
  nameRuns(plot.xaxis, { column, runs }, { maySlant: true });
  return plot;
}

// Values that are in the order of RUNS, in that of the arranged runs.
function inOrderOf(runs, values) {
  return runs.map((run) => values[run.number] ?? NaN);
}

// A pointer above the chart for each of these runs. Any shading of its column would look like a tall bar.
function pointAt(plot, runs) {
  plot.extra_y_ranges = { height: span(0, 1) };
  plot.scatter(field("x"), field("y"), {
    source: table({ x: runs.map((run) => run.place), y: runs.map(() => 0.965) }),
    marker: "inverted_triangle",
    size: 10,
    color: OUTLIER_COLOUR,
    y_range_name: "height",
  });
}

function addLegendAbove(plot, series) {
  const hasLongNames = series.some(({ name }) => name.length > 9);
  const legend = new Bokeh.Legend({
    items: series.map(({ name, drawn }) => new Bokeh.LegendItem({ label: { value: name }, renderers: [drawn] })),
    orientation: "horizontal",
    ncols: Math.min(series.length, hasLongNames ? 3 : 6),
    location: "left",
    border_line_color: null,
    label_text_font_size: "11px",
    padding: 0,
    margin: 2,
    glyph_width: 10,
    glyph_height: 10,
    label_height: 12,
    spacing: 6,
  });
  plot.add_layout(legend, "above");
}

function describeRun({ name, label, flags }) {
  const named = label ? `${name} (${label})` : name;
  return flags ? `${named}: ${flags}` : named;
}

// A tooltip and a link for each run, anywhere in its column, since one among hundreds is too thin to hit.
function linkRuns(plot, runs, { x: noun, series }) {
  const data = {
    x0: runs.map((run) => run.place - 0.5),
    x1: runs.map((run) => run.place + 0.5),
    run: runs.map(describeRun),
  };
  const tooltips = [[noun, "@run"]];
  for (const [index, { name, values }] of series.entries()) {
    data[`value${index}`] = inOrderOf(runs, values);
    tooltips.push([name, `@value${index}{0,0.[00]}`]);
  }
  const source = table(data);
  const strips = plot.vstrip({ source, x0: field("x0"), x1: field("x1"), fill_alpha: 0, line_alpha: 0 });
  strips.selection_glyph = null;
  strips.nonselection_glyph = null;
  hover(plot, [strips], tooltips);
  if (noun !== "Run") {
    return; // a sample has no charts of its own
  }
  plot.add_tools(new Bokeh.TapTool({ renderers: [strips] }));
  source.selected.properties.indices.change.connect(() => {
    const [tapped] = source.selected.indices;
    if (tapped !== undefined) {
      location.href = linkToRun(runs[tapped]);
    }
  });
}

// What each pair of runs has in common. `spec.cells` has a byte for each pair, in base 64.
function pairsChart(spec) {
  const { column, runs } = arrangement(OF_RUNS);
  const stored = atob(spec.cells);
  const cells = cellsOfPairs(runs, (first, second) => stored.charCodeAt(first.number * runs.length + second.number));
  const known = cells.filter((cell) => cell >= 0);
  const low = known.reduce((a, b) => Math.min(a, b));
  const high = known.reduce((a, b) => Math.max(a, b), low + 1);
  const colours = { palette: HEAT, low, high, nan_color: "white" };
  return heatOfPairs(spec, { column, runs }, cells, colours, ["Shared", "@image{0}%"]);
}

function cellsOfPairs(runs, valueOf) {
  const rowOf = (first) => runs.map((second) => (first === second ? NaN : valueOf(first, second)));
  return Float32Array.from(runs.flatMap(rowOf));
}

function heatOfPairs(spec, { column, runs }, cells, colours, tooltip) {
  const count = runs.length;
  const color_mapper = new Bokeh.LinearColorMapper(colours);
  const plot = frame(spec, { x_range: span(0.5, count + 0.5), y_range: span(0.5, count + 0.5) });
  const { ndarray } = Bokeh.require("core/util/ndarray");
  const source = table({ image: [ndarray(cells, { dtype: "float32", shape: [count, count] })] });
  const image = plot.image({ source, image: field("image"), x: 0.5, y: 0.5, dw: count, dh: count, color_mapper });
  plot.add_layout(new Bokeh.ColorBar({ color_mapper, width: 10, padding: 4 }), "right");

  const runName = new Bokeh.CustomJSHover();
  runName.format = (place) => runs[Math.round(place) - 1]?.name ?? ""; // not as `code`: the dashboard forbids eval
  const formatters = new Map([["$x", runName], ["$y", runName]]);
  const tooltips = [[`${spec.x}s`, "$x{name} and $y{name}"], tooltip];
  plot.add_tools(new Bokeh.HoverTool({ renderers: [image], formatters, tooltips }));
  nameRuns(plot.xaxis, { column, runs }, { maySlant: true });
  nameRuns(plot.yaxis, { column, runs }, { maySlant: false });
  return plot;
}
