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
