// The charts that only samples have. samples.py describes them.

const DIVERGING = ["#b35806", "#e08214", "#fdb863", "#fee0b6", "#f7f7f7", ...HEAT.slice(2, 4), HEAT[5], HEAT[7]];
const MOST_LABELLED = 8; // samples that stand out; more names would cover each other
const UNKNOWN_CELL = 255;

// Each sample on the first two principal components. Those that stand out are ringed and named.
function componentsChart(spec) {
  const samples = arrangement(SAMPLES).runs.filter(({ number }) => spec.scores[number]);
  const plot = frame(spec);
  const sourceOf = (some) =>
    table({
      x: some.map(({ number }) => spec.scores[number][0]),
      y: some.map(({ number }) => spec.scores[number][1]),
      scores: some.map(({ number }) => spec.scores[number].map((score) => score.toFixed(1)).join(", ")),
      colour: some.map(({ colour }) => colour),
      name: some.map(({ name }) => (name.length > LETTERS_OF_NAME ? `…${name.slice(-LETTERS_OF_NAME)}` : name)),
      sample: some.map(describeRun),
    });
  const size = samples.length > MOST_SPACED_BARS ? 5 : 10;
  const at = [field("x"), field("y")];
  const dots = plot.scatter(...at, { source: sourceOf(samples), size, color: field("colour"), alpha: 0.85 });
  const odd = samples.filter(({ flags }) => flags);
  const ring = { size: size + 8, fill_color: null, line_color: OUTLIER_COLOUR, line_width: 2 };
  plot.scatter(...at, { source: sourceOf(odd), ...ring });
  const lettering = { text: field("name"), text_font_size: "12px", text_align: "center", y_offset: -size };
  plot.text({ source: sourceOf(odd.slice(0, MOST_LABELLED)), x: at[0], y: at[1], ...lettering });
  plot.x_range.range_padding = 0.25;
  plot.y_range.range_padding = 0.3;
  hover(plot, [dots], [["Sample", "@sample"], ["Components", "@scores"]]);
  return plot;
}

// The correlation of each pair of `spec.members`. `spec.cells` has a byte for each pair, 100 r + 100, in base 64.
function correlationsChart(spec) {
  const { column, runs } = arrangement(SAMPLES, spec.members);
  const rows = new Map(spec.members.map((number, row) => [number, row]));
  const stored = atob(spec.cells);
  const cells = cellsOfPairs(runs, (first, second) => {
    const cell = stored.charCodeAt(rows.get(first.number) * rows.size + rows.get(second.number));
    return cell === UNKNOWN_CELL ? NaN : cell / 100 - 1;
  });
  const colours = { palette: DIVERGING, low: -1, high: 1, nan_color: "#c3ccd5" };
  return heatOfPairs(spec, { column, runs }, cells, colours, ["r", "@image{0.00}"]);
}

// A line for each peptide, and over them the group's values in the colours of the samples.
function profilesChart(spec) {
  const { column, runs } = arrangement(SAMPLES);
  const plot = frame(spec, { x_range: rangeOf(runs) });
  const x = runs.map((run) => run.place);
  const isCrowded = runs.length > MOST_SPACED_BARS;
  for (const isCounted of [false, true]) {
    const lines = spec.lines.filter((line) => line.isCounted === isCounted);
    const ys = lines.map(({ values }) => inOrderOf(runs, values));
    const source = table({ xs: lines.map(() => x), ys });
    const line_dash = isCounted ? "solid" : "dashed";
    const line_alpha = isCrowded ? 0.15 : 0.5;
    plot.multi_line({ source, xs: field("xs"), ys: field("ys"), line_color: GREY, line_alpha, line_dash });

    // A value between two missing ones has no line.
    const names = lines.flatMap(({ name }) => x.map(() => name));
    const points = table({ x: lines.flatMap(() => x), y: ys.flat(), names });
    const style = { size: isCrowded ? 1.5 : 4, color: GREY, alpha: line_alpha };
    const dots = plot.scatter(field("x"), field("y"), { source: points, ...style });
    hover(plot, [dots], [["Peptide", "@names"], ["log2", "@y{0.00}"]]);
  }
  const colour = runs.map((run) => run.colour);
  const source = table({ x, y: inOrderOf(runs, spec.values), colour, sample: runs.map(describeRun) });
  const dots = plot.scatter(field("x"), field("y"), { source, size: isCrowded ? 3.5 : 9, color: field("colour") });
  hover(plot, [dots], [["Sample", "@sample"], ["The group", "@y{0.00}"]]);
  plot.xgrid.grid_line_color = null;
  nameRuns(plot.xaxis, { column, runs }, { maySlant: true });
  return plot;
}
