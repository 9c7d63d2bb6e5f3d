// @ts-check
// Polls the admin API once a second and shows what it says.

import { draw, element, HISTORY } from "./charts.js";
import { duration, number, percent, size } from "./units.js";

/** @typedef {Record<string, any>} Json A shape from openapi/admin.json. */
/** @typedef {{at: number, counts: Record<string, number>, latency: number[]}} Totals */

const TIERS = { l1: "L1", l2: "L2", bloom: "Bloom", db: "Postgres", other: "Other" };
const TROUBLED = ["unwatched", "compiling", "broken"];

const withCode = (/** @type {string} */ text) =>
  text.split("`").map((part, index) => (index % 2 ? element("code", { class: "code" }, part) : part));
const byId = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
const sum = (/** @type {number[]} */ values) => values.reduce((a, b) => a + b, 0);
const hits = (/** @type {Json} */ counts) => counts.l1 + counts.l2 + counts.bloom;
const hitRatio = (/** @type {Json} */ counts) => percent(hits(counts) / (hits(counts) + counts.db));

/** @type {Record<string, number>[]} Rates, one sample a second. */
let samples = [];
/** @type {Totals | undefined} */
let previous;

/**
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<Json>}
 */
async function call(path, body) {
  const response = await fetch(`admin/${path}`, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${sessionStorage.getItem("token")}` },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(5000),
  });
  const json = await response.json();
  if (response.status === 401) signOut(json.detail);
  if (!response.ok) throw new Error(json.detail);
  return json;
}

/** @param {string} why */
function signOut(why) {
  sessionStorage.removeItem("token");
  byId("sign-in-problem").textContent = why;
  byId("sign-in").hidden = false;
  document.querySelector("main")?.toggleAttribute("hidden", true);
}

/** @param {Json} status @returns {Totals} */
function totals(status) {
  const total = (/** @type {(figures: Json) => number} */ pick) =>
    sum(status.routes.map((/** @type {Json} */ route) => pick(route.figures)));
  const bySource = ["l1", "l2", "bloom", "db"].map((source) => [source, total((figures) => figures.requests[source])]);
  const other = total((figures) => figures.requests.fallback + figures.requests.refused);
  return {
    at: status.uptime_seconds,
    counts: { ...Object.fromEntries(bySource), other, queries: total((f) => f.queries), shed: total((f) => f.shed) },
    latency: [...status.latency_bounds, 0].map((_, bucket) => total((figures) => figures.latency_counts[bucket])),
  };
}

/** In seconds, from cumulative counts. @param {number[]} bounds @param {number[]} counts @param {number} share */
function quantile(bounds, counts, share) {
  const rank = share * counts[bounds.length];
  const bucket = counts.findIndex((count) => count >= rank);
  const [low, before] = [bounds[bucket - 1] ?? 0, counts[bucket - 1] ?? 0];
  return low + (((bounds[bucket] ?? low) - low) * (rank - before)) / (counts[bucket] - before);
}

/** @param {Json} status */
function addSample(status) {
  const [before, now] = [previous, totals(status)];
  previous = now;
  // The instance may have restarted.
  if (!before || now.at <= before.at) return;
  const rate = (/** @type {string} */ name) => Math.max(0, now.counts[name] - before.counts[name]) / (now.at - before.at);
  const latency = now.latency.map((count, bucket) => count - before.latency[bucket]);
  const [p50, p99] = [0.5, 0.99].map((share) => quantile(status.latency_bounds, latency, share));
  const rates = Object.fromEntries(Object.keys(now.counts).map((name) => [name, rate(name)]));
  samples = [...samples.slice(-HISTORY), { ...rates, p50, p99 }];
}

/** @param {[boolean, string][]} checks */
function showHealth(checks) {
  byId("health").replaceChildren(...checks.map(([ok, text]) => element("li", { class: ok ? "good" : "bad" }, text)));
}

/** @param {Json} status */
function showOverview({ version, uptime_seconds, ready, breakers, log, l1, l2, budget, routes, standbys, live, failed_reload }) {
  const minutes = Math.floor(uptime_seconds / 60);
  byId("instance").textContent = `${version} · up ${Math.floor(minutes / 60)} h ${minutes % 60} min · fleet of ${budget.instances}`;
  /** @type {[boolean, string][]} */
  const checks = [
    [ready, ready ? "Ready" : "Not ready"],
    [!breakers.postgres_open, `Postgres breaker ${breakers.postgres_open ? "open" : "closed"}`],
    [log.reachable, `Log (${log.store}) ${log.reachable ? "reachable" : "unreachable"}`],
  ];
  if (l2) checks.splice(2, 0, [!breakers.valkey_open, `Valkey breaker ${breakers.valkey_open ? "open" : "closed"}`]);
  for (const state of TROUBLED) {
    const count = routes.filter((/** @type {Json} */ route) => route.state === state).length;
    if (count) checks.push([false, `${count} ${count === 1 ? "route" : "routes"} ${state}`]);
  }
  if (log.sharing?.role === "alone") checks.push([false, "Not sharing the log"]);
  const unused = standbys.filter((/** @type {Json} */ standby) => standby.state !== "serving").length;
  if (unused) checks.push([false, `${unused} ${unused === 1 ? "standby" : "standbys"} unused`]);
  if (failed_reload) checks.push([false, "Last reload failed"]);
  byId("failed-reload").hidden = !failed_reload;
  byId("failed-reload-causes").replaceChildren(
    ...(failed_reload?.causes ?? []).map((/** @type {string} */ cause) => element("li", {}, ...withCode(cause))),
  );
  showHealth(checks);

  const last = samples.at(-1) ?? {};
  const figures = [
    ["Requests", number(hits(last) + last.db + last.other), "per second"],
    ["Hit ratio", hitRatio(last), "in the last second"],
    ["Queries", number(last.queries), budget.share ? `of ${number(budget.share)} a second` : "per second, unlimited"],
    ["Connections busy", `${budget.connections_in_use} / ${budget.max_connections}`, `${budget.queued} queries waiting`],
    ["L1", size(l1.bytes), `of ${size(l1.max_bytes)}`],
    ["Log lag", duration(log.lag_seconds), "since the last poll"],
  ];
  if (routes.some((/** @type {Json} */ route) => route.live)) {
    figures.push(["Subscribers", number(live.subscribers), `of ${number(live.max_subscribers)}`]);
  }
  byId("figures").replaceChildren(
    ...figures.map(([name, value, note]) =>
      element("div", {}, element("dt", {}, name), element("dd", { class: "value" }, value), element("dd", { class: "quiet" }, note)),
    ),
  );
}

function showCharts() {
  const series = (/** @type {string} */ name, /** @type {string} */ label, colour = name) => ({
    label,
    colour,
    values: samples.map((sample) => sample[name]),
  });
  draw(byId("traffic"), Object.entries(TIERS).map(([name, label]) => series(name, label)), { stacked: true, least: 10 });
  draw(byId("latency"), [series("p50", "p50", "l1"), series("p99", "p99", "db")], { least: 0.0001, format: duration });
  draw(byId("database"), [series("queries", "Sent", "db"), series("shed", "Shed", "bad")], { least: 10 });
}

/**
 * @param {string} id
 * @param {[string, string, (row: Json) => Node | string][]} columns A heading, a class and a cell.
 * @param {Json[]} rows
 */
function showTable(id, columns, rows) {
  // Replacing a button while it is pressed would lose the click.
  if (byId(id).querySelector("button:active")) return;
  const head = element("tr", {}, ...columns.map(([name, kind]) => element("th", { class: kind === "number" ? kind : "" }, name)));
  const line = (/** @type {Json} */ row) =>
    element("tr", {}, ...columns.map(([, kind, cell]) => element("td", { class: kind }, cell(row))));
  byId(id).replaceChildren(head, ...rows.map(line));
}

/** @param {Json} dependency */
function describeDependency({ table, rows, changes }) {
  const SHOWN = 12;
  const more = rows?.length > SHOWN ? ` and ${rows.length - SHOWN} more` : "";
  const which = rows ? rows.slice(0, SHOWN).join(", ") + more || "no rows so far" : "every row";
  return `${table}: ${which} (${changes})`;
}

/** @param {Json} route */
function describeState({ state, reason, remedy }) {
  const name = element("strong", { class: reason ? (["coarse", "partial"].includes(state) ? "db" : "bad") : "good" }, state);
  if (!reason) return name;
  return element("div", { class: "state" }, name, " because ", ...withCode(reason), element("p", { class: "quiet" }, ...withCode(remedy)));
}

/** @param {Json} route */
function freshness({ watches, strict, live, bloom, ttl_seconds }) {
  const guard = bloom && (bloom.ready ? `Bloom ${percent(bloom.fill)} full` : "Bloom building");
  const followed = live && `live: ${number(live.subscribers)} on ${number(live.keys)} ${live.keys === 1 ? "key" : "keys"}`;
  const notes = [ttl_seconds ? `ttl ${duration(ttl_seconds)}` : "uncached", watches.length && "watched", strict && "strict", followed, guard];
  return element("span", { title: watches.join("\n") }, notes.filter(Boolean).join(" · "));
}

/** @param {Json[]} routes */
function showRoutes(routes) {
  const alarm = (/** @type {number} */ count) => element("span", { class: count ? "bad" : "" }, number(count));
  showTable(
    "routes",
    [
      ["Route", "", (route) => route.name],
      ["Path", "code", (route) => route.path],
      ["State", "", describeState],
      ["Freshness", "quiet", freshness],
      ["Requests", "number", (route) => number(sum(Object.values(route.figures.requests)))],
      ["Hit ratio", "number", (route) => hitRatio(route.figures.requests)],
      ["Stale", "number", (route) => number(route.figures.stale)],
      ["Queries", "number", (route) => number(route.figures.queries)],
      ["Query time", "number", (route) => duration(route.figures.mean_query_seconds || Number.NaN)],
      ["Errors", "number", (route) => alarm(route.figures.errors)],
    ],
    routes,
  );
}

/** Only the reader knows the other instances. @param {Json} log */
function showFleet({ sharing, lag_seconds }) {
  byId("fleet-card").hidden = !sharing;
  if (!sharing) return;
  const reader = sharing.reader && sharing.role !== "reader" ? [{ instance: sharing.reader, role: "reader" }] : [];
  const describeRole = (/** @type {Json} */ { instance, role, reason }) =>
    element(
      "span",
      {},
      element("strong", { class: role === "alone" ? "bad" : "good" }, role),
      instance === sharing.spare ? ", with the spare slot" : "",
      reason ? ` because ${reason}` : "",
    );
  showTable(
    "fleet",
    [
      ["Instance", "code", ({ instance }) => instance + (instance === sharing.instance ? " (this one)" : "")],
      ["Role", "", describeRole],
      ["Lag", "number", (member) => duration(member.lag_seconds ?? Number.NaN)],
    ],
    [...reader, { ...sharing, lag_seconds }, ...sharing.members],
  );
}

/** @param {Json[]} standbys */
function showStandbys(standbys) {
  byId("standbys-card").hidden = !standbys.length;
  const ifKnown = (/** @type {Json} */ { state }, /** @type {number} */ lag) => (["serving", "behind"].includes(state) ? lag : Number.NaN);
  showTable(
    "standbys",
    [
      ["Address", "code", (standby) => standby.address],
      ["State", "", describeState],
      ["Breaker", "quiet", (standby) => (standby.breaker_open ? "open" : "closed")],
      ["Lag", "number", (standby) => duration(ifKnown(standby, standby.lag_seconds))],
      ["WAL behind", "number", (standby) => size(ifKnown(standby, standby.lag_bytes))],
      ["Loads", "number", (standby) => number(standby.loads)],
    ],
    standbys,
  );
}

/** @param {Json[]} keys */
function showHotKeys(keys) {
  const link = (/** @type {Json} */ key) => {
    const button = element("button", { type: "button", class: "code" }, key.path);
    button.addEventListener("click", () => {
      byId("inspect-path").value = key.path;
      inspect();
    });
    return button;
  };
  showTable("hot-keys", [["Path", "", link], ["Route", "quiet", (key) => key.route], ["Share", "number", (key) => percent(key.share)]], keys.slice(0, 8));
}

/** @param {Json[]} advice */
function showAdvice(advice) {
  const items = advice.map(({ subject, finding, fix }) =>
    element("li", {}, element("strong", {}, subject), " ", ...withCode(finding), element("p", { class: "quiet" }, ...withCode(fix))),
  );
  byId("advice").replaceChildren(...(items.length ? items : [element("li", { class: "quiet" }, "Nothing to improve so far.")]));
}

async function inspect() {
  const describe = (/** @type {Json | null} */ copy) => {
    if (!copy) return "Not there.";
    const by = copy.invalidated_by.length ? ` (by ${copy.invalidated_by.join(", ")})` : "";
    return `${copy.freshness.replaceAll("_", " ")}: ${copy.reason}${by}. Status ${copy.status}, ${size(copy.bytes)}, ${duration(copy.age_seconds)} old.`;
  };
  const lines = await call(`entry?path=${encodeURIComponent(byId("inspect-path").value.trim())}`).then(
    (entry) => [
      ["Route", entry.route + (entry.denied_by_bloom ? "; its Bloom filter has no such key" : "") + (entry.loading ? "; loading now" : "")],
      ["L1", describe(entry.l1)],
      ["L2", entry.l2_asked ? describe(entry.l2) : "Not configured, or not answering."],
      ...entry.dependencies.map((/** @type {Json} */ dependency) => ["Depends on", describeDependency(dependency)]),
      ...(entry.last_dropped_by ? [["Last dropped by", entry.last_dropped_by]] : []),
      ["Tags", entry.tags.filter((/** @type {string} */ tag) => !/^(rows|table|bulk change to) /.test(tag)).join(" · ")],
    ],
    (error) => [["Problem", error.message]],
  );
  byId("entry").replaceChildren(...lines.flatMap(([name, text]) => [element("dt", {}, name), element("dd", {}, text)]));
}

async function purge() {
  const [kind, target, result] = [byId("purge-kind").value, byId("purge-target").value.trim(), byId("purge-result")];
  if (kind === "all" && !confirm("Purge every entry on every instance?")) return;
  const value = { all: true, tags: [target] }[kind] ?? target;
  [result.className, result.textContent] = await call("invalidate", { [kind]: value, soft: byId("purge-soft").checked }).then(
    () => ["good", `Purged ${kind === "all" ? "everything" : target}.`],
    (error) => ["bad", error.message],
  );
}

/** @param {number} tick Hot keys and advice change slowly, and are asked for less often. */
async function refresh(tick) {
  if (sessionStorage.getItem("token") !== null) {
    try {
      const status = await call("status");
      byId("sign-in").hidden = true;
      document.querySelector("main")?.toggleAttribute("hidden", false);
      document.body.classList.remove("offline");
      addSample(status);
      showOverview(status);
      showCharts();
      showRoutes(status.routes);
      showFleet(status.log);
      showStandbys(status.standbys);
      if (tick % 3 === 0 || !byId("advice").firstChild) {
        showHotKeys((await call("hot-keys")).keys);
        showAdvice((await call("advice")).advice);
      }
    } catch {
      document.body.classList.add("offline");
      showHealth(sessionStorage.getItem("token") === null ? [] : [[false, "No answer from this instance"]]);
    }
  }
  setTimeout(refresh, previous ? 1000 : 200, tick + 1);
}

const signIn = () => sessionStorage.setItem("token", byId("token").value.trim());
for (const [id, action] of Object.entries({ "sign-in": signIn, inspect, purge })) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}
byId("purge-kind").addEventListener("change", () => {
  byId("purge-target").disabled = byId("purge-kind").value === "all";
});
if (sessionStorage.getItem("token") === null) signOut("");
refresh(0);
