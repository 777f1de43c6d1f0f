// Draws the figures that figures.py, runs.py and spectrum.py describe, with BokehJS.
(() => {

// What all charts share: the colours, and the frame with its axes and tools.

const BLUE = "#1f6fb2";
const ORANGE = "#d9730d";
const RED = "#c2364b";
const GREY = "#7b8794";
const COLOURS = [BLUE, ORANGE, "#2a9161", "#9b51b5", RED, "#7a6a1f"];
const HEAT = ["#f3f7fb", "#dce9f5", "#bdd7ec", "#94c0e0", "#66a5d2", "#3f88c0", "#2269aa", "#0f4a8a"];
const HEADROOM = 1.06; // an axis ends a little beyond its largest value
const MOST_SPACED_BARS = 60; // more are too thin to have gaps between them

const table = (data) => new Bokeh.ColumnDataSource({ data });
const field = (name) => ({ field: name });
const span = (start, end) => new Bokeh.Range1d({ start, end });

function frame(spec, options = {}) {
  const plot = Bokeh.Plotting.figure({
    height: 260,
    sizing_mode: "stretch_width",
    tools: "box_zoom,reset,save",
    toolbar_location: "above",
    x_axis_label: spec.x,
    y_axis_label: spec.y ?? "",
    outline_line_color: null,
    ...options,
  });
  plot.toolbar.logo = null;
  plot.toolbar.autohide = true;
  plot.toolbar.active_drag = null; // or a finger could not scroll past the plot
  plot.axis.axis_label_text_font_style = "normal";
  plot.axis.minor_tick_line_color = null;
  plot.grid.grid_line_color = "#eef1f4";
  const showsCounts = /^(Accepted|Count|At q)/.test(spec.y);
  if (showsCounts) {
    plot.yaxis.formatter = new Bokeh.NumeralTickFormatter({ format: "0,0.[0]" }); // not 6.000e+5
  }
  return plot;
}

function hover(plot, renderers, tooltips) {
  plot.add_tools(new Bokeh.HoverTool({ renderers, tooltips }));
}

function placeLegend(plot, location) {
  plot.legend.location = location;
  plot.legend.border_line_color = null;
  plot.legend.label_text_font_size = "12px";
}

// The charts that need nothing but their description. Each function takes that, and gives a Bokeh plot.

// A histogram with bins of equal width, from `low` to `high`.
function columnsChart(spec) {
  const { low, high, counts } = spec;
  const plot = frame(spec, spec.log ? { y_axis_type: "log" } : {});
  const binWidth = (high - low) / counts.length;
  const bottom = spec.log ? 0.5 : 0;
  const source = table({
    x: counts.map((_, bin) => low + (bin + 0.5) * binWidth),
    top: counts.map((count) => count || NaN),
  });
  const width = counts.length > MOST_SPACED_BARS ? binWidth : binWidth * 0.85;
  const bars = plot.vbar({ source, x: field("x"), top: field("top"), bottom, width, color: BLUE });
  hover(plot, [bars], [[spec.x, "@x{0,0.[00]}"], [spec.y, "@top{0,0}"]]);
  plot.y_range = span(bottom, Math.max(...counts) * (spec.log ? 1.5 : HEADROOM));
  if (spec.zero) {
    plot.line([0, 0], [0, plot.y_range.end], { line_color: GREY, line_dash: "dashed", line_width: 2 });
  }
  if (spec.whole) {
    plot.xaxis.ticker = new Bokeh.BasicTicker({ min_interval: 1, desired_num_ticks: 5 });
  }
  return plot;
}

// A bar for each named class.
function classesChart(spec) {
  const names = spec.counts.map(([name]) => name);
  const counts = spec.counts.map(([, count]) => count);
  const plot = frame(spec, { y_range: names.toReversed(), height: 170 });
  const source = table({ names, counts });
  const bars = plot.hbar({ source, y: field("names"), right: field("counts"), height: 0.7, color: BLUE });
  hover(plot, [bars], [[spec.title, "@names"], [spec.x, "@counts{0,0}"]]);
  plot.x_range = span(0, HEADROOM * Math.max(...counts));
  plot.ygrid.grid_line_color = null;
  return plot;
}

// Points beside the diagonal.
function pointsChart(spec) {
  const plot = frame(spec);
  plot.add_layout(new Bokeh.Slope({ gradient: 1, y_intercept: 0, line_color: GREY, line_dash: "dashed" }));
  const source = table({ x: spec.xs, y: spec.ys });
  plot.scatter(field("x"), field("y"), { source, size: 4, color: BLUE, alpha: 0.5 });
  return plot;
}

// Lines, each perhaps in a band. A line of reference is grey and dashed.
function linesChart(spec) {
  const plot = frame(spec, spec.log ? { x_axis_type: "log", y_axis_type: "log" } : {});
  const coloured = spec.lines.filter((line) => !line.reference);
  for (const line of spec.lines) {
    if (line.low) {
      const source = table({ x: line.x, low: line.low, high: line.high });
      plot.varea({ source, x: field("x"), y1: field("low"), y2: field("high"), fill_color: HEAT[1] });
    }
    const drawn = plot.line(field("x"), field("y"), {
      source: table({ x: line.x, y: line.y }),
      line_width: 2,
      line_color: line.reference ? GREY : COLOURS[coloured.indexOf(line) % COLOURS.length],
      line_dash: line.reference ? "dashed" : "solid",
      legend_label: line.name,
    });
    hover(plot, [drawn], [[spec.x, "@x{0.[0000]}"], [spec.y, "@y{0,0.[0000]}"]]);
  }
  placeLegend(plot, spec.legend ?? "bottom_right");
  return plot;
}

// The scores of the targets, and over them those of the decoys.
function histogramChart(spec) {
  const { targets, decoys, edges } = spec;
  const plot = frame(spec);
  const source = table({ left: edges.slice(0, -1), right: edges.slice(1), targets, decoys });

  function addBars(name, colour) {
    return plot.quad({
      source,
      left: field("left"),
      right: field("right"),
      top: field(name),
      bottom: 0,
      fill_color: colour,
      fill_alpha: 0.6,
      line_color: null,
      legend_label: name,
    });
  }

  const targetBars = addBars("targets", BLUE);
  addBars("decoys", ORANGE);
  hover(plot, [targetBars], [["Targets", "@targets{0,0}"], ["Decoys", "@decoys{0,0}"]]);
  placeLegend(plot, "top_right");
  return plot;
}

// A bar for each feature's mean weight, and a dot for each fold's.
function weightsChart(spec) {
  const { names, folds } = spec;
  const plot = frame(spec, { y_range: names, height: 90 + 19 * names.length });
  const mean = folds.map((weights) => weights.reduce((sum, weight) => sum + weight) / weights.length);
  const source = table({ names, mean });
  const bars = plot.hbar({ source, y: field("names"), right: field("mean"), height: 0.7, color: HEAT[3] });
  const dots = table({
    x: folds.flat(),
    y: folds.flatMap((weights, feature) => weights.map(() => names[feature])),
  });
  plot.scatter(field("x"), field("y"), { source: dots, size: 4, color: HEAT.at(-1) });
  hover(plot, [bars], [["Feature", "@names"], ["Mean weight", "@mean"]]);
  return plot;
}

// Fido's objective over two of its parameters, with a frame round the chosen point.
function heatmapChart(spec) {
  const xs = spec.cells.map(([x]) => x);
  const ys = spec.cells.map(([, y]) => y);
  const objective = spec.cells.map(([, , value]) => value);
  const distinct = (values) => [...new Set(values)].sort((a, b) => a - b);
  const plot = frame(spec, { x_range: distinct(xs).map(String), y_range: distinct(ys).map(String) });

  // By rank: the worst objectives are orders of magnitude from the best, and would take the whole scale.
  const bestFirst = distinct(objective).reverse();
  const colour = objective.map((value) => {
    const shadesLighter = Math.floor((bestFirst.indexOf(value) / bestFirst.length) * HEAT.length);
    return HEAT.at(-1 - shadesLighter);
  });
  const source = table({ x: xs.map(String), y: ys.map(String), objective, colour });
  const cell = { x: field("x"), y: field("y"), width: 1, height: 1 };
  const cells = plot.rect({ ...cell, source, fill_color: field("colour"), line_color: "white" });

  const [chosenX, chosenY] = spec.chosen.map(String);
  const chosen = table({ x: [chosenX], y: [chosenY] });
  plot.rect({ ...cell, source: chosen, fill_color: null, line_color: ORANGE, line_width: 3 });
  plot.xaxis.major_label_orientation = 1;
  hover(plot, [cells], [[spec.x, "@x"], [spec.y, "@y"], ["Objective", "@objective{0.00000}"]]);
  return plot;
}

// The charts that set runs side by side. They follow the column of the samples that the reader has chosen.

const RUN_DATA = JSON.parse(document.getElementById("run-data")?.textContent ?? "{}"); // `run_data` in runs.py
const RUNS = RUN_DATA.runs ?? [];
const groupingChoice = document.getElementById("run-grouping");

const SAMPLE_COLOURS = [...COLOURS.slice(0, 5), "#17a2b8", "#8c564b", "#e377c2", "#8a9a1b", "#34495e"];
const CLASS_COLOURS = ["#48545f", "#a9b4bf", "#b59a5a", "#6fa8a0", "#c9a0b4", "#1b2530"]; // unlike those of samples
const OUTLIER_COLOUR = "#e8a213";
const NAMES_ON_AXIS = 12;
const LETTERS_OF_NAME = 13;
const LETTERS_ACROSS_AXIS = 28; // names with more in all are slanted

const linkToRun = ({ page, name }) => `${page}#run=${encodeURIComponent(name)}`;

// The chosen column, if any, and the runs in its order. Each has its `number` in RUNS, and its `place` on an axis.
function arrangement() {
  const column = RUN_DATA.columns?.[groupingChoice?.selectedIndex];
  const runs = RUNS.map((run, number) => {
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

// One or more series with a value for each run, as bars, stacked bars or dots.
function byRunChart(spec) {
  const { column, runs } = arrangement();
  const plot = frame(spec, { x_range: span(0.4 - runs.length / 100, 1.01 * runs.length + 0.6) });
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
  if (!spec.low) {
    plot.y_range = span(bandBottom, (outliers.length ? 1.14 : HEADROOM) * highest);
  }
  pointAt(plot, outliers);
  if (isOfClasses) {
    addLegendAbove(plot, drawnSeries);
  }
  linkRuns(plot, runs, spec.series);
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
function linkRuns(plot, runs, series) {
  const data = {
    x0: runs.map((run) => run.place - 0.5),
    x1: runs.map((run) => run.place + 0.5),
    run: runs.map(describeRun),
  };
  const tooltips = [["Run", "@run"]];
  for (const [index, { name, values }] of series.entries()) {
    data[`value${index}`] = inOrderOf(runs, values);
    tooltips.push([name, `@value${index}{0,0.[00]}`]);
  }
  const source = table(data);
  const strips = plot.vstrip({ source, x0: field("x0"), x1: field("x1"), fill_alpha: 0, line_alpha: 0 });
  strips.selection_glyph = null;
  strips.nonselection_glyph = null;
  hover(plot, [strips], tooltips);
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
  const { column, runs } = arrangement();
  const count = runs.length;
  const stored = atob(spec.cells);
  const shared = (first, second) => (first === second ? NaN : stored.charCodeAt(first.number * count + second.number));
  const cells = Float32Array.from(runs.flatMap((first) => runs.map((second) => shared(first, second))));
  const known = cells.filter((cell) => cell >= 0);
  const low = known.reduce((a, b) => Math.min(a, b));
  const high = known.reduce((a, b) => Math.max(a, b), low + 1);
  const color_mapper = new Bokeh.LinearColorMapper({ palette: HEAT, low, high, nan_color: "white" });

  const plot = frame(spec, { x_range: span(0.5, count + 0.5), y_range: span(0.5, count + 0.5) });
  const { ndarray } = Bokeh.require("core/util/ndarray");
  const source = table({ image: [ndarray(cells, { dtype: "float32", shape: [count, count] })] });
  const image = plot.image({ source, image: field("image"), x: 0.5, y: 0.5, dw: count, dh: count, color_mapper });
  plot.add_layout(new Bokeh.ColorBar({ color_mapper, width: 10, padding: 4 }), "right");

  const runName = new Bokeh.CustomJSHover();
  runName.format = (place) => runs[Math.round(place) - 1]?.name ?? ""; // not as `code`: the dashboard forbids eval
  const formatters = new Map([["$x", runName], ["$y", runName]]);
  const tooltips = [["Runs", "$x{name} and $y{name}"], ["Shared", "@image{0}%"]];
  plot.add_tools(new Bokeh.HoverTool({ renderers: [image], formatters, tooltips }));
  nameRuns(plot.xaxis, { column, runs }, { maySlant: true });
  nameRuns(plot.yaxis, { column, runs }, { maySlant: false });
  return plot;
}

// A spectrum with the names of its b and y ions, as spectrum.py describes it.

const SERIES_COLOURS = { "": "#b4bdc6", b: BLUE, y: RED }; // an unexplained peak is of no series
const LABEL_HEIGHT = 13; // pixels
const MOST_LIFTS = 5; // a label stands at most so many of its heights above its peak

function spectrumChart(spec) {
  const peaks = spec.peaks.map(([mz, height, ion]) => ({ mz, height, ion, series: ion.slice(0, 1) }));
  const lowest = Math.min(...peaks.map((peak) => peak.mz));
  const highest = Math.max(...peaks.map((peak) => peak.mz));
  const margin = 0.05 * (highest - lowest) + 1;
  const plot = frame(spec, { height: 380, x_range: span(lowest - margin, highest + margin) });
  for (const [series, colour] of Object.entries(SERIES_COLOURS)) {
    const ofSeries = peaks.filter((peak) => peak.series === series);
    const sticks = plot.segment({
      source: table(peakColumns(ofSeries)),
      x0: field("mz"),
      x1: field("mz"),
      y0: 0,
      y1: field("height"),
      line_color: colour,
      line_width: series ? 2 : 1,
    });
    hover(plot, [sticks], [["m/z", "@mz{0.0000}"], ["Ion", "@ion"]]);
  }
  plot.y_range = span(0, 115);
  labelPeaks(plot, peaks.filter((peak) => peak.ion));
  const hasMouse = matchMedia("(pointer: fine)").matches;
  if (hasMouse) {
    plot.toolbar.active_drag = "auto";
  }
  return plot;
}

function peakColumns(peaks) {
  return {
    mz: peaks.map((peak) => peak.mz),
    height: peaks.map((peak) => peak.height),
    ion: peaks.map((peak) => peak.ion),
  };
}

// Name the peaks, and place the names anew whenever the reader zooms or the chart changes its width.
function labelPeaks(plot, namedPeaks) {
  const pen = document.createElement("canvas").getContext("2d");
  pen.font = "12px sans-serif";
  const peaks = namedPeaks.map((peak) => ({ ...peak, halfWidth: pen.measureText(peak.ion).width / 2 + 1 }));
  peaks.sort((a, b) => b.height - a.height);
  const source = table({
    ...peakColumns(peaks),
    foot: peaks.map(() => NaN),
    colour: peaks.map((peak) => SERIES_COLOURS[peak.series]),
  });
  plot.segment({
    source,
    x0: field("mz"),
    x1: field("mz"),
    y0: field("height"),
    y1: field("foot"),
    line_color: field("colour"),
    line_alpha: 0.5,
    line_dash: "dotted",
  });
  plot.text({
    source,
    x: field("mz"),
    y: field("foot"),
    text: field("ion"),
    text_color: field("colour"),
    text_align: "center",
    text_font: "sans-serif",
    text_font_size: "12px",
  });
  for (const changing of [plot.x_range, plot.y_range, plot.properties.inner_width]) {
    changing.change.connect(() => {
      source.data = { ...source.data, foot: labelFeet(plot, peaks) };
    });
  }
}

// The height at which each peak's label stands. The peaks come from the strongest, which are served first.
// A label that meets another is lifted. One that finds no room gets NaN, which leaves it to the tooltip.
function labelFeet(plot, peaks) {
  const xScale = plot.inner_width / (plot.x_range.end - plot.x_range.start); // pixels for each unit
  const yScale = plot.inner_height / (plot.y_range.end - plot.y_range.start);
  const labels = [];
  for (const { mz, height, halfWidth } of peaks) {
    const pixelsFrom = (other) => Math.abs(other.mz - mz) * xScale;
    const neighbours = labels.filter((label) => label.foot >= 0 && pixelsFrom(label) < label.halfWidth + halfWidth);
    const peaksBelow = peaks.filter((peak) => pixelsFrom(peak) < halfWidth);
    const lowest = Math.max(height, ...peaksBelow.map((peak) => peak.height));
    const candidates = [lowest, ...neighbours.map((label) => label.foot + (LABEL_HEIGHT + 0.1) / yScale)];
    const isClear = (foot) => neighbours.every((label) => Math.abs(label.foot - foot) * yScale >= LABEL_HEIGHT);
    const foot = Math.min(...candidates.filter((candidate) => candidate >= lowest && isClear(candidate)));
    const isNearPeak = (foot - height) * yScale <= MOST_LIFTS * LABEL_HEIGHT;
    const isInFrame = (plot.y_range.end - foot) * yScale >= LABEL_HEIGHT;
    labels.push({ mz, halfWidth, foot: isNearPeak && isInFrame ? foot : NaN });
  }
  return labels.map((label) => label.foot);
}

// Draws every figure of a page, and answers the reader's choice of a run or of a column of the samples.

// By the `kind` that figures.py, runs.py and spectrum.py give a figure.
const CHARTS = {
  columns: columnsChart,
  classes: classesChart,
  points: pointsChart,
  lines: linesChart,
  histogram: histogramChart,
  weights: weightsChart,
  heatmap: heatmapChart,
  byRun: byRunChart,
  pairs: pairsChart,
  spectrum: spectrumChart,
};
const GROUPED_KINDS = ["byRun", "pairs"]; // which are drawn anew for another column of the samples
const MOST_IN_LEGEND = 24;

const runChoice = document.getElementById("run-choice");
const viewsOfRun = [];
const groupedViews = new Map(); // by the element that each is drawn in
let drawingOfRun = Promise.resolve();

async function draw(spec, target) {
  const view = await Bokeh.Plotting.show(CHARTS[spec.kind](spec), target);
  target.classList.add("drawn");
  return view;
}

async function drawFigures(targets) {
  for (const target of targets) {
    const spec = JSON.parse(target.dataset.figure);
    groupedViews.get(target)?.remove();
    const view = await draw(spec, target);
    if (GROUPED_KINDS.includes(spec.kind)) {
      groupedViews.set(target, view);
    }
  }
}

// Add a figure with a caption, and give the element for its chart.
function addFigure(parent, title) {
  const caption = document.createElement("figcaption");
  caption.textContent = title;
  const target = document.createElement("div");
  target.className = "chart";
  const figure = document.createElement("figure");
  figure.append(caption, target);
  parent.append(figure);
  return target;
}

async function drawRun(number) {
  const { name, flags, charts = [] } = RUNS[number];
  const section = document.getElementById("run-charts");
  for (const view of viewsOfRun.splice(0)) {
    view.remove();
  }
  section.replaceChildren();
  runChoice.selectedIndex = number;
  const tag = document.getElementById("run-flags");
  tag.textContent = flags;
  tag.hidden = !flags;
  for (const link of document.querySelectorAll("[data-of-run]")) {
    link.search = new URLSearchParams({ run: name });
  }
  const targets = charts.map(({ title }) => addFigure(section, title));
  for (const [index, spec] of charts.entries()) {
    targets[index].dataset.figure = "";
    viewsOfRun.push(await draw(spec, targets[index]));
  }
}

// Show the run that the address names, so that other pages can lead to it. At first, one that stands out will do.
function showRun() {
  const askedName = new URLSearchParams(location.hash.slice(1)).get("run");
  const asked = RUNS.findIndex((run) => run.name === askedName);
  if (asked >= 0) {
    drawingOfRun = drawingOfRun.then(() => drawRun(asked));
    document.getElementById("run").scrollIntoView();
  } else if (!viewsOfRun.length) {
    const firstOutlier = RUNS.findIndex((run) => run.flags);
    drawingOfRun = drawingOfRun.then(() => drawRun(Math.max(firstOutlier, 0)));
  }
  return drawingOfRun;
}

function legendItem(label, colour) {
  const swatch = document.createElement("i");
  swatch.style.background = colour;
  const item = document.createElement("span");
  item.append(swatch, label);
  return item;
}

// Show the chosen column of the samples in the legend, and in the table of runs.
function showGrouping() {
  const { column, runs } = arrangement();
  const labels = column?.labels ?? [];
  const items = labels.slice(0, MOST_IN_LEGEND).map((label, group) => {
    const member = runs.find((run) => run.group === group);
    return legendItem(label, member.colour);
  });
  const more = labels.length - items.length;
  document.getElementById("run-legend").replaceChildren(...items, more ? `and ${more} more` : "");
  for (const cell of document.querySelectorAll("[data-sample]")) {
    const group = column?.ofRun[cell.dataset.sample]; // the heading has no run, and gets the column's name
    cell.hidden = !column;
    cell.textContent = labels[group] ?? column?.name;
  }
}

function drawPage() {
  const targets = [...document.querySelectorAll("[data-figure]")];
  let drawing = Promise.resolve(); // one chart after another
  if (runChoice) {
    runChoice.addEventListener("change", () => {
      location.hash = linkToRun(RUNS[runChoice.selectedIndex]);
    });
    addEventListener("hashchange", showRun);
    drawing = showRun();
  }
  drawing = drawing.then(() => drawFigures(targets));
  if (groupingChoice) {
    showGrouping();
    groupingChoice.addEventListener("change", () => {
      showGrouping();
      for (const target of groupedViews.keys()) {
        target.classList.remove("drawn");
      }
      drawing = drawing.then(() => drawFigures([...groupedViews.keys()]));
    });
  }
}

drawPage();
})();
