// The top of a run's page: the success rate and the other curves, with a baseline's beside them.

const SUCCESS = "oppo/success_rate";
const BANDS = "Lines are means, and bands reach from the lowest run to the highest.";
const COLOURS = 8; // as in page.css
let curves = [];
let markedStep;

function markStep(step) {
  markedStep = step;
  curves.forEach((curve) => curve.mark(step));
}

// A run's curve along `axis`, or nothing if the run lacks it.
function lineOf(run, name, axis) {
  const { steps = [], ...curve } = run.curves.find((curve) => curve.name === name) ?? {};
  const place = (step) => (axis === "steps" ? step : run.costs[axis][step]);
  const kept = [...steps.keys()].filter((i) => place(steps[i]) !== undefined);
  if (!kept.length) return [];
  const [at, values, low, high] = [steps, curve.values, curve.low, curve.high].map((all) => all && kept.map((i) => all[i]));
  return { style: run.style, steps: at, places: at.map(place), values, low, high };
}

const runName = ({ style, name, count }) =>
  element("span", { class: `run ${style}` }, count > 1 ? `${name}, ${count} runs` : name);

function headlineText(runs, axis) {
  const rates = runs.flatMap((run) => {
    const found = axis === "steps" ? run.success : run.success_by[axis];
    if (!found) return [];
    const { start, end } = found;
    const figures = element("b", {}, start === null ? percent(end) : `${percent(start)} \u2192 ${percent(end)}`);
    const whose = runs.length > 1 || run.count > 1 ? [runName(run), element("br")] : [];
    return element("p", { class: "rate" }, ...whose, figures, ` by ${spent(found[axis], axis)}`);
  });
  const note = ["Responses that were right, in training."];
  if (runs.some((run) => run.count > 1)) note.push(BANDS);
  if (runs.length > 1 && runs.some((run) => run.count < 2)) note.push("One run cannot tell a method from its seed.");
  if (runs.length > 1) note.push("oppo-trl sweep gives a verdict on held-out problems.");
  return element("div", {}, ...rates, element("p", { class: "note" }, note.join(" ")));
}

// `beside(axis)` stands beside the curve that is named `headline`.
function drawCurves(runs, { headline, beside, onPick }) {
  const axis = byId("axis").value;
  const places = { headline: [], curves: [], "more-curves": [] };
  const kinds = runs.flatMap((run) => run.curves).filter((one, i, all) => all.findIndex((c) => c.name === one.name) === i);
  curves = kinds.flatMap(({ name, title, main }) => {
    const lines = runs.filter((run) => !run.hidden).flatMap((run) => lineOf(run, name, axis));
    if (!lines.length) return [];
    const curve = trainingCurve({ title, lines, axis, isShare: name === headline || name.endsWith(SUCCESS) }, onPick);
    places[name === headline ? "headline" : main ? "curves" : "more-curves"].push(curve.node);
    return curve;
  });
  byId("headline").hidden = !places.headline.length;
  byId("more").hidden = !places["more-curves"].length;
  places.headline.unshift(beside(axis));
  for (const [id, nodes] of Object.entries(places)) byId(id).replaceChildren(...nodes);
  if (markedStep !== undefined) markStep(markedStep);
}

// Returns the function that draws the curves anew.
function showCurves(runs, layout) {
  let others = 0;
  runs.forEach((run) => (run.style = run.baseline ? "baseline" : `side${others++ % COLOURS}`));
  // Dynamic sampling and restarts spend more on a step, so steps alone can flatter a run.
  const costs = Object.keys(runs[0].costs).filter((cost) => runs.every((run) => cost in run.costs));
  byId("axis").append(...["steps", ...costs].map((axis) => new Option(axis)));
  byId("axis-field").hidden = !costs.length;
  byId("runs").hidden = runs.length < 2;
  restore("axis");
  const draw = (byId("axis").onchange = () => drawCurves(runs, layout));
  draw();
  return draw;
}

function showRuns(runs, onPick) {
  showCurves(runs, { headline: SUCCESS, beside: (axis) => headlineText(runs, axis), onPick });
  if (!runs.every((run) => run.success)) byId("run-key").append(...runs.map(runName)); // else the headline has it
}
