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
