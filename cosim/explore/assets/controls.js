// From the controls to a run, and from its answer to the picture. The status says whenever the two differ.

const tab = { wanted: null, isWaiting: false, picture: null, viewed: null, count: 0 };

/** Only a "good" or an "unstable" picture is that of the controls. */
function report(state, message) {
  const lead = state === "running" || state === "refused" ? "The picture is still of" : "Shown:";
  set("page", { className: state });
  set("message", { children: message });
  set("shown", { children: tab.picture ? `${lead} ${tab.picture.description}` : "" });
}

async function ask(choices) {
  try {
    const response = await fetch("/run", { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(choices) });
    return response.ok ? await response.json() : { error: `The server refused these settings (${response.status}).` };
  } catch {
    return { error: "cosim explore does not answer. Start it again, and reload this page." };
  }
}

function show(picture) {
  tab.picture = { ...picture, number: ++tab.count };
  set("picture", { data: tab.picture });
  const item = (children) => ({ namespace: "dash_html_components", type: "Li", props: { children } });
  const events = picture.events.map(({ start, end, label }) => `${seconds(start)}${end > start ? ` to ${seconds(end)}` : ""}: ${label}`);
  set("notes", { children: [...events, ...picture.notes].map(item) });
  set("verdicts", { children: picture.verdicts.join("\n") });
  for (const button of ["pin", "save"]) set(button, { disabled: false });
}

/** A tab asks for one run at a time. The values that a slider passes through meanwhile are skipped. */
async function follow() {
  tab.isWaiting = true;
  let asked, answer;
  while (asked !== tab.wanted) {
    answer = await ask((asked = tab.wanted));
    if (answer.picture) show(answer.picture);
    if (asked !== tab.wanted) report("running", "Running…");
  }
  tab.isWaiting = false;
  const { picture, error } = answer;
  if (!picture) report("refused", error);
  else if (picture.held) report("good", `The grid held for the ${seconds(picture.duration)} that were run.`);
  else report("unstable", `The grid did not hold: ${picture.status}.`);
}

/** What is not a number stays text, for the server to refuse. An empty box is null. */
function typed(text) {
  const words = String(text ?? "").trim();
  const number = Number(words.replace(",", "."));
  return !words ? null : Number.isFinite(number) ? number : words;
}

/** A box and its slider follow each other. */
explore.link = (text, position) => {
  const { no_update, callback_context } = dash_clientside;
  if (callback_context.triggered_id?.endsWith("-slider")) return [String(position), no_update];
  return [no_update, typeof typed(text) === "number" ? typed(text) : no_update];
};

explore.run = () => {
  const choices = Object.fromEntries(dash_clientside.callback_context.inputs_list.map(({ id, value }) => [id, value ?? null]));
  for (const name of ["clearing", "inertia", "gain", "noise"]) choices[name] = typed(choices[name]);
  tab.wanted = { ...choices, trip: choices.trip.length > 0, pmus: choices.pmus ?? [] };
  if (!tab.isWaiting) follow();
  report("running", tab.picture ? "Running…" : "Running… The first run compiles its models, which can take a minute.");
  set("hint", { children: "" });
  set("trip", { options: [{ value: "trip", label: "Open the faulted line", disabled: !choices.fault?.startsWith("line") }] });
};

explore.reset = (name, presets) => dash_clientside.callback_context.outputs_list.map(({ id, property }) => presets[name][id][property.split("@")[0]]);

explore.click = (click, tool, name, pmus, places, picture) => {
  const place = click?.points[0]?.customdata;
  if (!place) return;
  set("diagram", { clickData: null }); // or a second click on the same place would go unheard
  const hint = (children) => set("hint", { children });
  if (picture.case !== name) return hint("This diagram is of the earlier case. Use the menus.");
  if (tool === "fault") {
    if (places.some(({ value }) => value === place)) return set("fault", { value: place });
    return hint("A fault cannot be along a transformer or an open line. Click one of its buses.");
  }
  if (!place.startsWith("bus")) return hint("A PMU goes at a bus. Click one.");
  const [bus, placed] = [Number(place.slice(4)), pmus ?? []];
  set("pmus", { value: placed.includes(bus) ? placed.filter((other) => other !== bus) : [...placed, bus].sort((a, b) => a - b) });
};

explore.pin = (_, __, picture) => (dash_clientside.callback_context.triggered_id === "pin" ? [picture, false] : [null, true]);

explore.save = (_, picture) => ({ ...picture.file, type: "application/toml" });

/** A new case opens on the machine that swings most, as its first event begins. */
explore.view = (picture, machine, time) => {
  const isNew = tab.viewed !== picture.case;
  const end = picture.diagram.stops.at(-1);
  tab.viewed = picture.case;
  return [
    picture.machines,
    isNew || !picture.machines.includes(machine) ? picture.widest : machine,
    end,
    Math.min(isNew ? (picture.events[0]?.start ?? 0) : time, end),
  ];
};

// Dash has no property that names a slider's handle or a menu's button.
new MutationObserver(() => {
  for (const part of document.querySelectorAll(".control :is([role=slider], button[aria-haspopup]):not([aria-labelledby*=-label])")) {
    const labels = [part.closest(".control"), part].map((element) => element.getAttribute("aria-labelledby"));
    part.setAttribute("aria-labelledby", labels.join(" ").trim());
  }
}).observe(document.body, { childList: true, subtree: true });
