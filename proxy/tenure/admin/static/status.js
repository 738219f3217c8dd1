import { drawOccupancy, drawPrice } from "./charts.js";
import { count, element, figure, percent, space } from "./text.js";

const REFRESH_MILLISECONDS = 2000;
const ROWS_AT_A_TIME = 25;
const SERIES = [0, 1, 2, 3, 4, 5, 6].map((index) => `var(--series-${index})`);
const REST = "var(--series-rest)";
const KINDS = { min_share: "floor", max_share: "cap", target_hit_ratio: "hit ratio" };
const TONES = { met: "good", unused: "quiet" };

const find = (selector) => document.querySelector(selector);
const colours = new Map();
let status = null;
let rowLimit = ROWS_AT_A_TIME;
let timer;

async function call(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const options = { headers, signal: AbortSignal.timeout(10_000) };
  if (body) {
    Object.assign(options, { method: "POST", body: JSON.stringify(body) });
    headers["Content-Type"] = "application/json";
  }
  const response = await fetch(`api/v1/${path}`, options);
  const answer = await response.json();
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

async function refresh() {
  clearTimeout(timer);
  try {
    if (!document.hidden || !status) {
      status = await call("status?history=true");
      render();
    }
  } catch (error) {
    if (error.status === 401) return askForToken();
    find("main").classList.add("outdated");
    showNotices([["bad", `No answer from Tenure: ${error.message}`]]);
  }
  timer = setTimeout(refresh, REFRESH_MILLISECONDS);
}

function askForToken() {
  const hint = "Give the admin token, or a publisher's. This tab keeps it until it is closed.";
  const refused = sessionStorage.getItem("token");
  sessionStorage.removeItem("token");
  status = null;
  showNotices([]);
  find("#sign-in-hint").textContent = refused ? "That token was refused." : hint;
  find("main").hidden = true;
  find("#sign-in").hidden = false;
  find("#token").focus();
}

function showNotices(notices) {
  const nodes = notices.map(([tone, text]) => element("p", `notice ${tone}`, text));
  find("#notices").replaceChildren(...nodes);
}

function render() {
  if (!status) return;
  find("#sign-in").hidden = true;
  Object.assign(find("main"), { hidden: false, className: "" });
  const workers = `${status.workers} worker${status.workers === 1 ? "" : "s"}`;
  const parts = [status.only && `only ${status.only}`, workers, new Date().toLocaleTimeString()];
  find("#node").textContent = parts.filter(Boolean).join(" · ");
  const outage = ["bad", "The store is unavailable, so requests that no hot copy answers go to an origin."];
  const warnings = status.warnings.slice(0, 10).map((text) => ["caution", text]);
  showNotices(status.store ? warnings : [outage, ...warnings]);
  renderTiles();
  renderCharts();
  renderPublishers();
  renderOverrides();
}

const isKept = (guarantee) => guarantee.outcome in TONES;
const isUp = (origin) => origin.up === status.workers;
const isWell = (publisher) => publisher.guarantees.every(isKept) && publisher.origins.every(isUp);

function tile(title, value, note, tone) {
  const content = element("dd", tone, value, element("small", "", note));
  return element("div", "", element("dt", "", title), content);
}

function tally(title, items, isGood, note) {
  const good = items.filter(isGood).length;
  const value = items.length ? `${count(good)} of ${count(items.length)}` : "none";
  return tile(title, value, note, good < items.length ? "bad" : "");
}

function renderTiles() {
  const { publishers, unit, market_price: price } = status;
  const objects = publishers.reduce((sum, each) => sum + each.objects, 0);
  const [amount, name] = unit === "bytes" ? [2 ** 30, "GiB"] : [1, "object"];
  const market = price ? `market: ${figure(price * amount)} per ${name}-hour` : "met, or unused";
  find("#tiles").replaceChildren(
    tile("Price, α", figure(status.alpha), status.alpha ? "sets every timer" : "there is room"),
    tile("Occupancy", space(status.occupancy, unit), `target ${space(status.target, unit)}`),
    tile("Objects", count(objects), `capacity ${space(status.capacity, unit)}`),
    tile("Hit ratio", percent(status.hit_ratio), `${count(status.rate)} requests a second`),
    tally("Guarantees", publishers.flatMap((each) => each.guarantees), isKept, market),
    tally("Origins", publishers.flatMap((each) => each.origins), isUp, "up for every worker"),
  );
}

// A publisher keeps its colour, and so its place in the stack, while it is among the largest.
function assignColours(names) {
  for (const name of colours.keys()) if (!names.includes(name)) colours.delete(name);
  for (const name of names.filter((each) => !colours.has(each))) {
    colours.set(name, SERIES.find((colour) => ![...colours.values()].includes(colour)));
  }
}

function coloured(node, colour) {
  node.style.setProperty("--series", colour ?? REST);
  return node;
}

const swatch = (colour) => coloured(element("span", "swatch"), colour);

function renderCharts() {
  const { history } = status;
  assignColours(Object.keys(history.publishers));
  const bands = [...colours].map(([name, colour]) => [name, colour, history.publishers[name]]);
  const others = status.publishers.length - bands.length;
  if (others) {
    const charted = (index) => bands.reduce((sum, [, , column]) => sum + column[index], 0);
    const rest = history.occupancy.map((total, index) => total - charted(index));
    bands.push([`${count(others)} more`, REST, rest]);
  }
  find("#legend").replaceChildren(
    ...bands.map(([name, colour]) => element("li", "", swatch(colour), name)),
    element("li", "", element("span", "swatch dashed"), "target"),
  );
  drawOccupancy(find("#occupancy"), history, bands, status.unit);
  drawPrice(find("#price"), history);
}

function gauge(ratio, guarantees) {
  const fill = element("div", "fill");
  fill.style.width = `${Math.min(ratio ?? 0, 1) * 100}%`;
  const marks = guarantees.map((each) => {
    const mark = element("div", "mark");
    mark.style.left = `${Math.min(each.wanted, 1) * 100}%`;
    mark.title = `${KINDS[each.kind] ?? each.kind}: ${percent(each.wanted)}`;
    return mark;
  });
  const track = element("div", "track", fill, ...marks);
  return element("div", "gauge", element("span", "", percent(ratio)), track);
}

function overridden(keys) {
  const title = `Overriding the config: ${keys.join(", ")}`;
  return keys.length && Object.assign(element("span", "overridden", "overridden"), { title });
}

function describeGuarantee({ kind, value, outcome }) {
  const wanted = KINDS[kind] ? `${KINDS[kind]} ${figure(value * 100)}%` : `${kind} ${figure(value)}`;
  const state = element("span", TONES[outcome] ?? "bad", outcome.replaceAll("-", " "));
  return element("div", "", `${wanted} · `, state);
}

function describeOrigin(origin) {
  const partly = `up for ${origin.up} of ${status.workers}`;
  const state = isUp(origin) ? "up" : origin.up ? partly : "down";
  const address = element("span", "quiet", origin.url.replace("http://", ""));
  return element("div", "", element("span", isUp(origin) ? "good" : "bad", `● ${state} `), address);
}

function row(publisher, classes) {
  const { name, guarantees } = publisher;
  const kind = classes.get(publisher.class);
  const about = element("span", "quiet", ` ${kind.utility} ×${figure(kind.weight)}`);
  const isTarget = (each) => each.kind === "target_hit_ratio";
  const cells = [
    element("td", "", swatch(colours.get(name)), name, overridden(publisher.overridden)),
    element("td", "", kind.name, about, overridden(kind.overridden)),
    element("td", "number", count(publisher.rate)),
    element("td", "number", space(publisher[status.unit], status.unit)),
    element("td", "", gauge(publisher.share, guarantees.filter((each) => !isTarget(each)))),
    element("td", "", gauge(publisher.hit_ratio, guarantees.filter(isTarget))),
    element("td", "", ...guarantees.map(describeGuarantee)),
    element("td", "", ...publisher.origins.map(describeOrigin)),
  ];
  return coloured(element("tr", "", ...cells), colours.get(name));
}

function renderPublishers() {
  const wanted = find("#filter").value.trim().toLowerCase();
  const classes = new Map(status.classes.map((each) => [each.name, each]));
  const matching = status.publishers.filter((each) =>
    `${each.name} ${each.class}`.toLowerCase().includes(wanted),
  );
  // Trouble must not hide below the fold. The rest stay largest first.
  if (matching.length > rowLimit) matching.sort((one, other) => isWell(one) - isWell(other));
  const rows = matching.slice(0, rowLimit).map((each) => row(each, classes));
  find("#publishers").replaceChildren(...rows);
  find("#more").hidden = matching.length <= rowLimit;
  find("#more span").textContent =
    `${count(rows.length)} of ${count(matching.length)}: those in trouble, then the largest.`;
}

function renderOverrides() {
  const items = status.overrides.map((each) => {
    const values = `${each.value ?? "none"}, where the config has ${each.configured ?? "none"}`;
    const since = ` · from ${each.by}, ${new Date(each.time).toLocaleString()}`;
    const parts = [element("span", "quiet", since), each.ignored && element("b", "bad", " ignored")];
    return element("li", "", `${each.section}.${each.name}.${each.key} is ${values}`, ...parts);
  });
  find("#overrides").hidden = !items.length;
  find("#overrides ul").replaceChildren(...items);
}

function typedHeaders() {
  const lines = find("#headers").value.split("\n").filter((line) => line.trim());
  const pairs = lines.map((line) => {
    const match = line.match(/^\s*([^:\s]+)\s*:(.*)$/);
    if (!match) throw new Error("write each header on its own line, as Accept-Encoding: gzip");
    return match.slice(1);
  });
  return Object.fromEntries(pairs);
}

find("#explain").addEventListener("submit", async (event) => {
  event.preventDefault();
  let account;
  try {
    ({ account } = await call("explain", { url: find("#url").value, headers: typedHeaders() }));
  } catch (error) {
    account = { Error: error.message };
  }
  const pair = ([label, text]) => [element("dt", "", label), element("dd", "", text)];
  find("#account").replaceChildren(...Object.entries(account).flatMap(pair));
});

find("#sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  // fetch throws on a header that is not Latin-1, and no such token is valid.
  sessionStorage.setItem("token", find("#token").value.trim().replace(/[^!-~]/g, " ?"));
  find("#token").value = "";
  refresh();
});

find("#more button").addEventListener("click", () => {
  rowLimit += 4 * ROWS_AT_A_TIME;
  renderPublishers();
});
find("#filter").addEventListener("input", renderPublishers);
addEventListener("resize", () => status && renderCharts());
refresh();
