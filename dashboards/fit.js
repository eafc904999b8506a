// Lays a chart out for the width that the page gives it. Exported charts keep their own widths.
const NARROW = 500;
const CHARACTER = 6; // pixels, in a label

function encodings(spec) {
  return [spec.encoding ?? {}, ...(spec.layer ?? []).flatMap(encodings)];
}

function labelWidth(spec, channel) {
  const labels = channel.scale?.domain ?? spec.data.values.map((row) => row[channel.field]);
  return CHARACTER * labels.reduce((most, label) => Math.max(most, String(label).length), 0);
}

function fitted(original, width) {
  const spec = structuredClone(original);
  const narrow = width < NARROW;
  spec.width = width;
  spec.autosize = { ...spec.autosize, type: "fit-x", contains: "padding" };
  spec.config.title.limit = width - 10;
  if (typeof spec.height === "number") spec.height = Math.max(spec.height, Math.min(0.4 * width, 400));

  let room = width - 70; // for a legend, which starts where the plot does
  for (const { y } of encodings(spec)) {
    if (y?.type !== "nominal") continue;
    if (narrow && spec.mark !== "rect" && labelWidth(spec, y) > 0.25 * width) {
      // Beside the plot, names would leave it no room, so each goes above its row.
      const above = { labelAlign: "left", labelBaseline: "bottom", labelOffset: -8, labelPadding: -2 };
      Object.assign(y.axis, above, { labelLimit: width - 20, ticks: false, domain: false });
      spec.height = { step: 36 };
      room = width - 10;
    } else {
      y.axis.labelLimit = Math.round(0.5 * width);
      room = width - 20 - Math.min(labelWidth(spec, y), y.axis.labelLimit);
    }
  }

  spec.config.legend.labelLimit = room - 20;
  spec.config.legend.layout = { bottom: { direction: "vertical" } };
  for (const { color } of encodings(spec)) {
    if (color?.type === "quantitative") color.legend.gradientLength = Math.min(240, room);
    else if (color?.legend) {
      const columns = Math.max(1, Math.floor(room / (labelWidth(spec, color) + 30)));
      Object.assign(color.legend, { orient: "bottom", columns });
    }
  }
  return spec;
}
