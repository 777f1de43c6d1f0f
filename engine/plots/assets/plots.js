// Draws the figures that figures.py and runs.py describe, with BokehJS.
const percogridPlots = (() => {
  const COLOURS = ["#1f6fb2", "#d9730d", "#2a9161", "#9b51b5", "#c2364b", "#7a6a1f"];
  const GREY = "#7b8794";
  const HEAT = ["#f3f7fb", "#dce9f5", "#bdd7ec", "#94c0e0", "#66a5d2", "#3f88c0", "#2269aa", "#0f4a8a"];
  const table = (data) => new Bokeh.ColumnDataSource({ data });
  const field = (name) => ({ field: name });

  const ODD = "#e8a213";
  const { runs: RUNS = [], columns: COLUMNS } = JSON.parse(document.getElementById("run-data")?.textContent ?? "{}");
  const SAMPLE_COLOURS = [...COLOURS.slice(0, 5), "#17a2b8", "#8c564b", "#e377c2", "#8a9a1b", "#34495e"];
  const CLASS_COLOURS = ["#48545f", "#a9b4bf", "#b59a5a", "#6fa8a0", "#c9a0b4", "#1b2530"]; // unlike those of samples
  const grouping = document.getElementById("run-grouping");
  const linkTo = ({ page, name }) => `${page}#run=${encodeURIComponent(name)}`;
  const NAMED_RUNS = 12; // an axis has room for so many names
  const MOST_IN_LEGEND = 24;

  // The runs in the order of the chosen column of their samples, each with its number in RUNS.
  function arranged() {
    const column = COLUMNS[grouping?.selectedIndex];
    const runs = RUNS.map((run, number) => {
      const group = column?.ofRun[number] ?? 0;
      return { ...run, number, group, label: column?.labels[group], colour: SAMPLE_COLOURS[group % SAMPLE_COLOURS.length] };
    });
    return { column, runs: runs.sort((a, b) => a.group - b.group) };
  }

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
    if (/^(Accepted|Count|At q)/.test(spec.y)) plot.yaxis.formatter = new Bokeh.NumeralTickFormatter({ format: "0,0.[0]" }); // not 6.000e+5
    return plot;
  }

  function hover(plot, renderers, tooltips) {
    plot.add_tools(new Bokeh.HoverTool({ renderers, tooltips }));
  }

  function legend(plot, location) {
    Object.assign(plot.legend, { location, border_line_color: null, label_text_font_size: "12px" });
  }

  function legendAbove(plot, items) {
    const legend = new Bokeh.Legend({
      items: items.map(([name, drawn]) => new Bokeh.LegendItem({ label: { value: name }, renderers: [drawn] })),
      ...{ orientation: "horizontal", ncols: Math.min(items.length, items.some(([name]) => name.length > 9) ? 3 : 6) },
      ...{ location: "left", border_line_color: null, label_text_font_size: "11px", padding: 0, margin: 2 },
      ...{ glyph_width: 10, glyph_height: 10, label_height: 12, spacing: 6 },
    });
    plot.add_layout(legend, "above");
  }

  function wholeNumbers(axis) {
    axis.ticker = new Bokeh.BasicTicker({ min_interval: 1, desired_num_ticks: 5 });
  }

  // Runs stand at 1, 2, 3… A few are named, by the part in which their names differ. Of more, the groups are.
  function runAxis(axis, isTurned, { column, runs }) {
    const isByGroup = column && runs.length > NAMED_RUNS;
    const groups = isByGroup ? column.labels.map((label, group) => [label, runs.findIndex((run) => run.group === group), runs.findLastIndex((run) => run.group === group)]) : runs.map(({ name }, at) => [name, at, at]);
    const named = groups.filter((_, at) => at % Math.ceil(groups.length / NAMED_RUNS) === 0);
    let same = 0;
    while (named.every(([name]) => same < name.length - 13 && name[same] === named[0][0][same])) same++;
    const short = (name) => (same ? "…" : "") + name.slice(same, same + 13) + (name.length > same + 13 ? "…" : "");
    const labels = new Map(named.map(([name, first, last]) => [(first + last) / 2 + 1, short(name).replaceAll(/[$\\]/g, "_")])); // or it is taken for TeX
    axis.ticker = new Bokeh.FixedTicker({ ticks: [...labels.keys()] });
    axis.major_label_overrides = labels;
    axis.axis_label = isByGroup ? column.name.replaceAll(/[$\\]/g, "_") : "";
    if (isTurned && [...labels.values()].join("").length > 28) axis.major_label_orientation = 0.8;
  }

  const span = (start, end) => new Bokeh.Range1d({ start, end });

  // The strongest ions are named first. A name that meets another is lifted, or left to the tooltip until one zooms in.
  function labelPeaks(plot, ions) {
    const [HEIGHT, LIFTS] = [13, 5];
    const pen = Object.assign(document.createElement("canvas").getContext("2d"), { font: "12px sans-serif" });
    const peaks = ions.toSorted((a, b) => b[1] - a[1]).map(([mz, top, ion]) => ({ mz, top, ion, half: pen.measureText(ion).width / 2 + 1 }));
    const column = (value) => peaks.map(value);
    const source = table({ mz: column(({ mz }) => mz), top: column(({ top }) => top), foot: column(() => NaN), ion: column(({ ion }) => ion), colour: column(({ ion }) => COLOURS[ion[0] === "b" ? 0 : 4]) });
    const [x, color] = [field("mz"), field("colour")];
    plot.segment({ source, x0: x, x1: x, y0: field("top"), y1: field("foot"), line_color: color, line_alpha: 0.5, line_dash: "dotted" });
    plot.text({ source, x, y: field("foot"), text: field("ion"), text_color: color, text_align: "center", text_font: "sans-serif", text_font_size: "12px" });
    const place = () => {
      const [across, up] = [[plot.x_range, plot.inner_width], [plot.y_range, plot.inner_height]].map(([{ start, end }, size]) => size / (end - start));
      const placed = [];
      for (const { mz, top, half } of peaks) {
        const near = placed.filter((other) => other.foot >= 0 && Math.abs(other.mz - mz) * across < other.half + half);
        const lowest = Math.max(top, ...peaks.filter((other) => Math.abs(other.mz - mz) * across < half).map((other) => other.top));
        const isFree = (foot) => foot >= lowest && near.every((other) => Math.abs(other.foot - foot) * up >= HEIGHT);
        const foot = Math.min(...[lowest, ...near.map((other) => other.foot + (HEIGHT + 0.1) / up)].filter(isFree));
        const fits = (foot - top) * up <= LIFTS * HEIGHT && (plot.y_range.end - foot) * up >= HEIGHT;
        placed.push({ mz, half, foot: fits ? foot : NaN });
      }
      source.data = { ...source.data, foot: placed.map(({ foot }) => foot) };
    };
    for (const changing of [plot.x_range, plot.y_range, plot.properties.inner_width]) changing.change.connect(place);
  }

  const kinds = {
    byRun(spec) {
      const plot = frame(spec, { x_range: span(0.4 - RUNS.length / 100, 1.01 * RUNS.length + 0.6) });
      const { column, runs } = arranged();
      const x = runs.map((_, at) => at + 1);
      const colour = runs.map((run) => run.colour);
      const ordered = (values) => runs.map(({ number }) => values[number] ?? NaN);
      const isOfClasses = spec.y === "% of PSMs"; // whose colours are taken, so that a band below shows the samples'
      const isCrowded = RUNS.length > 60;
      const strip = { x0: field("x0"), x1: field("x1") };
      const edges = (places) => ({ x0: places.map((at) => at - 0.5), x1: places.map((at) => at + 0.5) });
      const odd = x.filter((at) => runs[at - 1].flags);
      if (spec.low) {
        const source = table({ x, low: ordered(spec.low), high: ordered(spec.high), colour });
        plot.segment({ source, x0: field("x"), x1: field("x"), y0: field("low"), y1: field("high"), line_color: field("colour"), line_alpha: 0.45, line_width: isCrowded ? 1 : 3 });
      }
      let bottom = x.map(() => 0);
      const items = spec.series.map(({ name, values }, at) => {
        const color = !isOfClasses ? field("colour") : (column ? CLASS_COLOURS : COLOURS)[at % COLOURS.length];
        if (spec.style === "dots" || (spec.style === "bars" && isCrowded)) {
          const source = table({ x, y: ordered(values), colour });
          return [name, plot.scatter(field("x"), field("y"), { source, color, size: isCrowded ? 3.5 : 8 })];
        }
        const source = table({ x, colour, bottom, top: (bottom = bottom.map((under, place) => under + (values[runs[place].number] ?? 0))) });
        const bar = { x: field("x"), bottom: field("bottom"), top: field("top"), width: isCrowded ? 1 : 0.7 };
        return [name, plot.vbar({ ...bar, source, fill_color: color, line_color: isCrowded ? color : null, line_width: 0.5 })];
      });
      const highest = Math.max(...bottom, ...spec.series.map(({ values }) => Math.max(...values)));
      const band = isOfClasses && column ? -0.07 * highest : 0;
      if (band) plot.vbar({ source: table({ x, colour }), x: field("x"), width: 1, bottom: band, top: 0.4 * band, color: field("colour") });
      if (!spec.low) plot.y_range = span(band, (odd.length ? 1.14 : 1.06) * highest);
      // A run that stands out gets a pointer above the chart. Any shading of its column would look like a tall bar.
      plot.extra_y_ranges = { height: span(0, 1) };
      const pointers = table({ x: odd, y: odd.map(() => 0.965) });
      plot.scatter(field("x"), field("y"), { source: pointers, marker: "inverted_triangle", size: 10, color: ODD, y_range_name: "height" });
      if (isOfClasses) legendAbove(plot, items);
      // A run answers to the pointer anywhere in its column, since one among hundreds is too thin to hit.
      const shown = Object.fromEntries(spec.series.map(({ values }, at) => [`v${at}`, ordered(values)]));
      const source = table({ ...edges(x), ...shown, run: runs.map(({ name, label, flags }) => name + (label ? ` (${label})` : "") + (flags ? `: ${flags}` : "")) });
      const columns = plot.vstrip({ ...strip, source, fill_alpha: 0, line_alpha: 0 });
      columns.selection_glyph = columns.nonselection_glyph = null;
      hover(plot, [columns], [["Run", "@run"], ...spec.series.map(({ name }, at) => [name, `@v${at}{0,0.[00]}`])]);
      plot.add_tools(new Bokeh.TapTool({ renderers: [columns] }));
      source.selected.properties.indices.change.connect(() => {
        if (source.selected.indices.length) location.href = linkTo(runs[source.selected.indices[0]]);
      });
      plot.xgrid.grid_line_color = null;
      runAxis(plot.xaxis, true, { column, runs });
      return plot;
    },

    pairs(spec) {
      const count = RUNS.length;
      const { column, runs } = arranged();
      const stored = atob(spec.cells);
      const cells = Float32Array.from(runs.flatMap((row) => runs.map((own) => (own === row ? NaN : stored.charCodeAt(row.number * count + own.number)))));
      const known = cells.filter((cell) => cell >= 0);
      const [low, high] = [Math.min, Math.max].map((pick) => known.reduce((a, b) => pick(a, b)));
      const color_mapper = new Bokeh.LinearColorMapper({ palette: HEAT, low, high: Math.max(high, low + 1), nan_color: "white" });
      const plot = frame(spec, { x_range: span(0.5, count + 0.5), y_range: span(0.5, count + 0.5) });
      const source = table({ image: [Bokeh.require("core/util/ndarray").ndarray(cells, { dtype: "float32", shape: [count, count] })] });
      const image = plot.image({ source, image: field("image"), x: 0.5, y: 0.5, dw: count, dh: count, color_mapper });
      plot.add_layout(new Bokeh.ColorBar({ color_mapper, width: 10, padding: 4 }), "right");
      const name = new Bokeh.CustomJSHover();
      name.format = (place) => runs[Math.round(place) - 1]?.name ?? ""; // not as its `code`, since the dashboard forbids eval
      const formatters = new Map([["$x", name], ["$y", name]]);
      plot.add_tools(new Bokeh.HoverTool({ renderers: [image], formatters, tooltips: [["Runs", "$x{name} and $y{name}"], ["Shared", "@image{0}%"]] }));
      runAxis(plot.xaxis, true, { column, runs });
      runAxis(plot.yaxis, false, { column, runs });
      return plot;
    },

    columns(spec) {
      const { low, high, counts } = spec;
      const plot = frame(spec, spec.log ? { y_axis_type: "log" } : {});
      const [width, bottom] = [(high - low) / counts.length, spec.log ? 0.5 : 0];
      const source = table({ x: counts.map((_, at) => low + (at + 0.5) * width), top: counts.map((count) => count || NaN) });
      const bar = { x: field("x"), top: field("top"), bottom, width: width * (counts.length > 60 ? 1 : 0.85) };
      const bars = plot.vbar({ ...bar, source, color: COLOURS[0] });
      hover(plot, [bars], [[spec.x, "@x{0,0.[00]}"], [spec.y, "@top{0,0}"]]);
      plot.y_range = span(bottom, Math.max(...counts) * (spec.log ? 1.5 : 1.06));
      if (spec.zero) plot.line([0, 0], [0, plot.y_range.end], { line_color: GREY, line_dash: "dashed", line_width: 2 });
      if (spec.whole) wholeNumbers(plot.xaxis);
      return plot;
    },

    classes(spec) {
      const names = spec.counts.map(([name]) => name);
      const plot = frame(spec, { y_range: [...names].reverse(), height: 170 });
      const source = table({ names, counts: spec.counts.map(([, count]) => count) });
      const bars = plot.hbar({ source, y: field("names"), right: field("counts"), height: 0.7, color: COLOURS[0] });
      hover(plot, [bars], [[spec.title, "@names"], [spec.x, "@counts{0,0}"]]);
      plot.x_range = span(0, 1.06 * Math.max(...source.data.counts));
      plot.ygrid.grid_line_color = null;
      return plot;
    },

    points(spec) {
      const plot = frame(spec);
      plot.add_layout(new Bokeh.Slope({ gradient: 1, y_intercept: 0, line_color: GREY, line_dash: "dashed" }));
      plot.scatter(field("x"), field("y"), { source: table({ x: spec.xs, y: spec.ys }), size: 4, color: COLOURS[0], alpha: 0.5 });
      return plot;
    },

    spectrum(spec) {
      const [lowest, highest] = [Math.min, Math.max].map((pick) => pick(...spec.peaks.map(([mz]) => mz)));
      const margin = 0.05 * (highest - lowest) + 1;
      const plot = frame(spec, { height: 380, x_range: span(lowest - margin, highest + margin) });
      for (const [series, color] of [["", "#b4bdc6"], ["b", COLOURS[0]], ["y", COLOURS[4]]]) {
        const peaks = spec.peaks.filter(([, , ion]) => ion.slice(0, 1) === series);
        const source = table({ mz: peaks.map(([mz]) => mz), height: peaks.map(([, height]) => height), ion: peaks.map(([, , ion]) => ion) });
        const stick = { x0: field("mz"), x1: field("mz"), y0: 0, y1: field("height") };
        const sticks = plot.segment({ ...stick, source, line_color: color, line_width: series ? 2 : 1 });
        hover(plot, [sticks], [["m/z", "@mz{0.0000}"], ["Ion", "@ion"]]);
      }
      plot.y_range = span(0, 115);
      labelPeaks(plot, spec.peaks.filter(([, , ion]) => ion));
      if (matchMedia("(pointer: fine)").matches) plot.toolbar.active_drag = "auto";
      return plot;
    },

    lines(spec) {
      const plot = frame(spec, spec.log ? { x_axis_type: "log", y_axis_type: "log" } : {});
      let colour = 0;
      for (const line of spec.lines) {
        if (line.low) {
          const source = table({ x: line.x, low: line.low, high: line.high });
          plot.varea({ source, x: field("x"), y1: field("low"), y2: field("high"), fill_color: HEAT[1] });
        }
        const drawn = plot.line(field("x"), field("y"), {
          source: table({ x: line.x, y: line.y }),
          line_width: 2,
          line_color: line.reference ? GREY : COLOURS[colour++ % COLOURS.length],
          line_dash: line.reference ? "dashed" : "solid",
          legend_label: line.name,
        });
        hover(plot, [drawn], [[spec.x, "@x{0.[0000]}"], [spec.y, "@y{0,0.[0000]}"]]);
      }
      legend(plot, spec.legend ?? "bottom_right");
      return plot;
    },

    histogram(spec) {
      const plot = frame(spec);
      const { targets, decoys, edges } = spec;
      const source = table({ left: edges.slice(0, -1), right: edges.slice(1), targets, decoys });
      const bars = ["targets", "decoys"].map((name, at) =>
        plot.quad({
          source,
          left: field("left"),
          right: field("right"),
          top: field(name),
          bottom: 0,
          fill_color: COLOURS[at],
          fill_alpha: 0.6,
          line_color: null,
          legend_label: name,
        }),
      );
      hover(plot, bars.slice(0, 1), [["Targets", "@targets{0,0}"], ["Decoys", "@decoys{0,0}"]]);
      legend(plot, "top_right");
      return plot;
    },

    weights(spec) {
      const { names, folds } = spec;
      const plot = frame(spec, { y_range: names, height: 90 + 19 * names.length });
      const mean = folds.map((row) => row.reduce((a, b) => a + b) / row.length);
      const source = table({ names, mean });
      const bars = plot.hbar({ source, y: field("names"), right: field("mean"), height: 0.7, color: HEAT[3] });
      const dots = table({ x: folds.flat(), y: folds.flatMap((row, at) => row.map(() => names[at])) });
      plot.scatter(field("x"), field("y"), { source: dots, size: 4, color: HEAT[7] });
      hover(plot, [bars], [["Feature", "@names"], ["Mean weight", "@mean"]]);
      return plot;
    },

    heatmap(spec) {
      const column = (at) => spec.cells.map((cell) => cell[at]);
      const levels = (at) => [...new Set(column(at))].sort((a, b) => a - b).map(String);
      const plot = frame(spec, { x_range: levels(0), y_range: levels(1) });
      // By rank: the worst objectives are orders of magnitude from the best, and would take the whole scale.
      const objective = column(2);
      const ranked = [...new Set(objective)].sort((a, b) => b - a);
      const colour = objective.map((value) => HEAT.at(-1 - Math.floor((ranked.indexOf(value) / ranked.length) * HEAT.length)));
      const source = table({ x: column(0).map(String), y: column(1).map(String), objective, colour });
      const cell = { x: field("x"), y: field("y"), width: 1, height: 1 };
      const cells = plot.rect({ ...cell, source, fill_color: field("colour"), line_color: "white" });
      const chosen = table({ x: [String(spec.chosen[0])], y: [String(spec.chosen[1])] });
      plot.rect({ ...cell, source: chosen, fill_color: null, line_color: COLOURS[1], line_width: 3 });
      plot.xaxis.major_label_orientation = 1;
      hover(plot, [cells], [[spec.x, "@x"], [spec.y, "@y"], ["Objective", "@objective{0.00000}"]]);
      return plot;
    },
  };

  async function draw(spec, target) {
    const view = await Bokeh.Plotting.show(kinds[spec.kind](spec), target);
    target.classList.add("drawn");
    return view;
  }

  // One run's charts. The address names the run, so that other pages can lead to it.
  const chooser = document.getElementById("run-choice");
  const runViews = [];
  let lastDrawing = Promise.resolve();

  async function drawRun(at) {
    const { name, flags, charts = [] } = RUNS[at];
    const place = document.getElementById("run-charts");
    for (const view of runViews.splice(0)) view.remove();
    place.replaceChildren();
    chooser.selectedIndex = at;
    Object.assign(document.getElementById("run-flags"), { textContent: flags, hidden: !flags });
    for (const link of document.querySelectorAll("[data-of-run]")) link.search = new URLSearchParams({ run: name });
    const targets = charts.map(({ title }) => {
      const figure = place.appendChild(document.createElement("figure"));
      figure.appendChild(document.createElement("figcaption")).textContent = title;
      return Object.assign(figure.appendChild(document.createElement("div")), { className: "chart" });
    });
    for (const [number, spec] of charts.entries()) {
      targets[number].dataset.figure = "";
      runViews.push(await draw(spec, targets[number]));
    }
  }

  function showRun() {
    const asked = RUNS.findIndex(({ name }) => name === new URLSearchParams(location.hash.slice(1)).get("run"));
    if (asked < 0 && runViews.length) return lastDrawing;
    lastDrawing = lastDrawing.then(() => drawRun(asked < 0 ? Math.max(RUNS.findIndex(({ flags }) => flags), 0) : asked));
    if (asked >= 0) document.getElementById("run").scrollIntoView();
    return lastDrawing;
  }

  // The charts that set runs side by side follow the chosen column.
  const groupedViews = new Map();

  async function drawFigure(target) {
    const spec = JSON.parse(target.dataset.figure);
    groupedViews.get(target)?.remove();
    const view = await draw(spec, target);
    if (["byRun", "pairs"].includes(spec.kind)) groupedViews.set(target, view);
  }

  function showGrouping() {
    const { column, runs } = arranged();
    const items = (column?.labels ?? []).slice(0, MOST_IN_LEGEND).map((label, group) => {
      const item = Object.assign(document.createElement("span"), { textContent: label });
      item.insertBefore(document.createElement("i"), item.firstChild).style.background = runs.find((run) => run.group === group).colour;
      return item;
    });
    const more = column?.labels.length - items.length;
    document.getElementById("run-legend").replaceChildren(...items, more ? `and ${more} more` : "");
    for (const cell of document.querySelectorAll("[data-sample]")) {
      Object.assign(cell, { hidden: !column, textContent: column?.labels[column.ofRun[cell.dataset.sample]] ?? column?.name });
    }
  }

  async function drawEach(targets) {
    for (const target of targets) await drawFigure(target);
  }

  async function drawAll() {
    const targets = [...document.querySelectorAll("[data-figure]")];
    let drawing = Promise.resolve();
    if (chooser) {
      chooser.addEventListener("change", () => (location.hash = linkTo(RUNS[chooser.selectedIndex])));
      addEventListener("hashchange", showRun);
      drawing = showRun();
    }
    drawing = drawing.then(() => drawEach(targets));
    if (grouping) {
      showGrouping();
      grouping.addEventListener("change", () => {
        showGrouping();
        for (const target of groupedViews.keys()) target.classList.remove("drawn");
        drawing = drawing.then(() => drawEach([...groupedViews.keys()]));
      });
    }
  }
  return { drawAll };
})();
percogridPlots.drawAll();
