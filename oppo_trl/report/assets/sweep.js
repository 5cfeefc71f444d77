// A sweep: its verdicts and tables, then each setting's curves.

function showSweep({ verdicts, tables, runs: every, headline }, runs) {
  const sentences = verdicts.map(({ verdict, text }) => element("p", { class: `verdict ${verdict}` }, text));
  byId("sweep").append(...(sentences.length ? [panel(...sentences)] : []), byId("notes"));
  byId("sweep").append(...tables.map(({ title, header, rows }) => panel(table(title, header, rows))));
  byId("sweep").hidden = false;
  const details = element("details", {}, element("summary", {}, every.title), panel(table("", every.header, every.rows)));
  byId("more").after(details);
  if (!runs.length) return;
  const key = element("div", { id: "settings" });
  const draw = showCurves(runs, { headline, beside: () => key, onPick: markStep });
  const boxes = runs.map(() => element("input", { type: "checkbox", checked: "", autocomplete: "off" }));
  key.append(...runs.map((run, i) => element("label", {}, boxes[i], runName(run))), element("p", { class: "note" }, BANDS));
  key.onchange = ({ target }) => {
    target.checked ||= !boxes.some((box) => box.checked); // the last one stays, since the key goes with the curve
    runs.forEach((run, i) => (run.hidden = !boxes[i].checked));
    draw();
    target.focus();
  };
}
