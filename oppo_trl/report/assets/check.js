// The oracle check: its verdict, its tables and its calibration plots.

function calibrationPlot({ title, bins }) {
  const total = bins.reduce((sum, bin) => sum + bin.count, 0);
  const svg = chart(`Calibration, ${title}`, (width, height) => {
    const [left, right, bottom] = [30, width - 10, height - 24];
    const [x, y] = [linear([0, 1], [left, right]), linear([0, 1], [bottom, 12])];
    const circle = ({ value, right: share, count }) =>
      shape(
        "circle",
        { cx: x(value), cy: y(share), r: 2 + 9 * Math.sqrt(count / total) },
        shape("title", {}, `${count} responses: mean value ${format(value, 2)}, share right ${format(share, 2)}`),
      );
    return [
      ...gridLines([0, 0.5, 1], y, left, right),
      ...[0, 0.5, 1].map((tick) => label(tick, x(tick), bottom + 20, "middle")),
      shape("path", { class: "guide", d: `M${x(0)} ${y(0)}L${x(1)} ${y(1)}` }),
      ...bins.map(circle),
    ];
  });
  const caption = element("figcaption", {}, element("b", {}, title), element("span", {}, "share right, by value"));
  return element("figure", {}, caption, svg);
}

function showCheck({ headline, reasons, tables, calibration }) {
  const panel = (...children) => element("div", { class: "panel" }, ...children);
  byId("check").append(
    panel(element("h2", { id: "verdict" }, headline), ...reasons.map((reason) => element("p", {}, reason))),
    element("div", { id: "tables" }, ...tables.map(({ title, header, rows }) => panel(table(title, header, rows)))),
    element("h2", {}, "Calibration: honest values lie on the diagonal. A larger circle holds more responses."),
    element("div", { class: "charts" }, ...calibration.map(calibrationPlot)),
  );
  byId("check").hidden = false;
}
