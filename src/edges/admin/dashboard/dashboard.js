// Draws /overview once a second. Everything from the server goes into the page as text, never as markup.

/** @typedef {{requests: number, hits: number, views: number, renders: number, saved_seconds: number}} Sums */
/** @typedef {Sums & {responses: Record<string, number>}} Counts */
/** @typedef {Sums & {lag_seconds: number | null}} Second */
/** @typedef {{at: string, route: string, url: string | null, action: string}} Finding */
/** @typedef {{route: string, writes: {table: string, kind: string, columns: string[], key: string | null}}} Trusted */
/**
 * @typedef {Counts & {
 *   shadow: boolean, size: number, origins: Record<string, boolean>,
 *   store: {pages: number, bytes: number, dropped: number, evicted: number},
 *   binlog: {current: boolean, lag_seconds: number, changes: number} | null, tap: object | null,
 *   audits: {fresh: number, stale: number, undecided: number, latest: Finding[]}, outdated_routes: string[],
 *   learning: {trusted: Trusted[], ended: Trusted[]} | null,
 * }} Status
 * @typedef {{
 *   at: string, kind: string, table: string | null, columns: string[], widening: string | null,
 *   effect: {changes: number, shared: number, personal: number, examples: string[]},
 * }} Write
 * @typedef {{
 *   status: Status, timeline: Second[], routes: Record<string, Counts>, writes: Write[],
 *   reasons: Record<string, {meaning: string, hit: boolean}>,
 *   suspects: {
 *     rule: string, writes: {table: string, columns: string[], key: string[] | null},
 *     renders: {same: number},
 *   }[],
 *   obstacles: {reason: string, culprit: string, views: number, cure: string}[],
 *   visits: {from: string, to: string, count: number}[],
 * }} Overview
 * @typedef {Node | string} Child
 */

const SVG_TAGS = new Set(["svg", "path", "rect", "text", "title"]);
const CHART_POINTS = 90;
const MOST_GRAPH_ROUTES = 10;

/** @type {(tag: string, attributes: Record<string, string | number>, ...children: Child[]) => HTMLElement | SVGElement} */
const element = (tag, attributes, ...children) => {
  const made = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
};

/** @type {(id: string) => HTMLElement} */
const place = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** Leaves alone what has not changed, and what the reader has selected. @type {(id: string, ...content: Node[]) => void} */
const show = (id, ...content) => {
  const [old, selection] = [place(id), getSelection()];
  const selected = selection?.isCollapsed === false && old.contains(selection.anchorNode);
  const same = content.length === old.childNodes.length && content.every((node, at) => node.isEqualNode(old.childNodes[at]));
  if (!selected && !same) old.replaceChildren(...content);
};

/** @type {(number: number) => string} */
const count = (number) => Math.round(number).toLocaleString("en");
/** @type {(part: number, whole: number) => string} */
const share = (part, whole) => (whole ? `${((100 * part) / whole).toFixed(1)}%` : "–");
/** @type {(amount: number, units: [string, number][]) => string} */
const scaled = (amount, units) => {
  const [name, size] = units.findLast(([, size]) => amount >= size) ?? units[0];
  return `${(amount / size).toFixed(amount / size < 100 ? 1 : 0)} ${name}`;
};
/** @type {(seconds: number) => string} */
const span = (seconds) => scaled(seconds, [["ms", 0.001], ["s", 1], ["min", 60], ["h", 3600]]);
/** @type {(size: number) => string} */
const bytes = (size) => scaled(size, [["KiB", 2 ** 10], ["MiB", 2 ** 20], ["GiB", 2 ** 30]]);
/** @type {(at: string) => Node} */
const clock = (at) => element("time", { datetime: at }, new Date(at).toLocaleTimeString("en-GB"));
/** @type {(tone: string, text: string, title?: string) => Node} */
const tag = (tone, text, title = "") => element("span", { class: `tag ${tone}`, title }, text);
/** @type {(text: string) => Node} */
const code = (text) => element("code", {}, text);
/** @type {(text: string) => Node} */
const nothing = (text) => element("div", { class: "empty" }, text);
/** @type {(table: string, columns: string[]) => string} */
const fields = (table, columns) => (columns.length ? `${table}.${columns.join(", ")}` : table);

/** @type {(tone: string, part: number, whole: number) => Node} */
const meter = (tone, part, whole) => {
  const bar = element("i", {});
  bar.style.width = `${whole ? (100 * part) / whole : 0}%`;
  return element("div", { class: `meter ${tone}` }, bar);
};

/** @type {(headings: string[], rows: Child[][][], otherwise: string) => Node} */
const table = (headings, rows, otherwise) => {
  const head = element("tr", {}, ...headings.map((heading) => element("th", {}, heading)));
  const body = rows.map((cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, ...cell))));
  return rows.length ? element("table", {}, head, ...body) : nothing(otherwise);
};

/** @type {(seconds: Second[], name: keyof Sums) => number} */
const sum = (seconds, name) => seconds.reduce((total, second) => total + second[name], 0);

/** A value that is not a number is left out. @type {(timeline: Second[], value: (seconds: Second[]) => number, least: number) => Node} */
const chart = (timeline, value, least) => {
  const step = Math.max(1, Math.ceil(timeline.length / CHART_POINTS));
  const values = Array.from({ length: Math.floor(timeline.length / step) }, (_, at) =>
    value(timeline.slice(at * step, (at + 1) * step)),
  );
  const known = [...values.entries()].filter(([, each]) => !Number.isNaN(each));
  const top = Math.max(least, ...known.map(([, each]) => each));
  const points = known.map(([at, each]) => [(100 * at) / Math.max(1, values.length - 1), 98 - (92 * each) / top]);
  const line = `M${points.join("L") || "0,98"}`;
  return element(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img" },
    element("title", {}, `The last ${span(timeline.length)}`),
    element("path", { class: "area", d: `${line}V100H${points[0]?.[0] ?? 0}Z` }),
    element("path", { class: "line", d: line }),
  );
};

/** @type {(tone: string, title: string, value: string, note: string, picture: Node) => Node} */
const figure = (tone, title, value, note, picture) =>
  element(
    "div",
    { class: `figure ${tone}` },
    element("h2", {}, title),
    element("strong", {}, value),
    element("small", {}, note),
    picture,
  );

/** @type {(overview: Overview) => void} */
const drawFigures = ({ status, timeline }) => {
  const { binlog, store, shadow, hits, requests, views, renders } = status;
  const offload = chart(timeline, (seconds) => Math.max(0, 1 - sum(seconds, "renders") / sum(seconds, "views")), 1);
  const spared = Math.max(0, views - renders);
  const ratio = chart(timeline, (seconds) => sum(seconds, "hits") / sum(seconds, "requests"), 1);
  const saved = chart(timeline, (seconds) => sum(seconds, "saved_seconds"), 0.001);
  const lag = chart(timeline, (seconds) => Math.max(...seconds.map((second) => second.lag_seconds ?? 0)), 1);
  const [would, changes] = [shadow ? ", had it cached" : "", `${count(binlog?.changes ?? 0)} changes read`];
  const removed = `${bytes(store.bytes)} of ${bytes(status.size)} · ${count(store.dropped)} dropped`;
  show(
    "figures",
    figure("good", "Offload", share(spared, views), `${count(spared)} of ${count(views)} page views cost the origin nothing`, offload),
    figure("good", `Hit ratio${would}`, share(hits, requests), `${count(hits)} of ${count(requests)} requests`, ratio),
    figure("calm", `Render time saved${would}`, span(status.saved_seconds), "since the server started", saved),
    figure("warn", "Binlog lag, at most", binlog ? span(binlog.lag_seconds) : "–", binlog ? changes : "no database", lag),
    figure("good", "Stored pages", count(store.pages), removed, meter("good", store.bytes, status.size)),
  );
};

/** @type {(status: Status) => void} */
const drawHealth = ({ binlog, origins, shadow, tap }) => {
  const [up, all] = [Object.values(origins).filter(Boolean).length, Object.keys(origins).length];
  show(
    "health",
    ...(shadow ? [tag("warn", "shadow mode")] : []),
    ...(binlog ? [binlog.current ? tag("good", "binlog current") : tag("bad", "binlog lost or behind")] : []),
    tag(up === all ? "good" : "bad", all > 1 ? `${up} of ${all} origins up` : `origin ${up ? "up" : "down"}`),
    ...(tap ? [tag("calm", "SQL tap")] : []),
  );
};

/** @type {(overview: Overview) => void} */
const drawRoutes = ({ routes, reasons }) => {
  const busy = Object.entries(routes).filter(([, counts]) => counts.requests > 0);
  const rows = busy
    .sort(([, a], [, b]) => b.requests - a.requests)
    .map(([route, { requests, hits, responses }]) => {
      const others = Object.entries(responses).filter(([reason]) => !reasons[reason].hit);
      const tags = others
        .sort(([, a], [, b]) => b - a)
        .map(([reason, n]) => tag(reason === "stored" ? "calm" : "soft", `${reason} ${count(n)}`, reasons[reason].meaning));
      return [[code(route)], [count(requests)], [share(hits, requests), meter("good", hits, requests)], tags];
    });
  show("routes", table(["Route", "Requests", "Hits", "Other answers"], rows, "No request has come yet."));
};

/** @type {(overview: Overview) => void} */
const drawObstacles = ({ obstacles, reasons, status }) => {
  const rows = obstacles.map(({ reason, culprit, views, cure }) => [
    [code(culprit)],
    [tag("soft", reason, reasons[reason].meaning)],
    [count(views), meter("warn", views, status.views)],
    [cure],
  ]);
  show("obstacles", table(["Name or route", "Reason", "Page views", "Cure"], rows, "Nothing so far."));
};

/** @type {(writes: Write[]) => void} */
const drawWrites = (writes) => {
  const rows = writes.map(({ at, kind, table, columns, widening, effect }) => {
    const { changes, shared, personal, examples } = effect;
    const what = [tag(widening ? "warn" : "soft", changes > 1 ? `${kind} × ${count(changes)}` : kind)];
    what.push(code(fields(table ?? "", columns)), element("small", {}, widening ? `widened: ${widening}` : ""));
    const pages = [examples.join("  "), shared > examples.length ? "…" : "", personal ? `${personal} personal` : ""];
    const dropped = element("b", { class: `number ${shared + personal ? "" : "soft"}` }, count(shared + personal));
    return [[clock(at)], what, [dropped], [element("small", {}, code(pages.join(" ")))]];
  });
  show("writes", table(["Time", "Write", "Dropped", "Pages"], rows, "No write has come yet."));
};

/** @type {(overview: Overview) => void} */
const drawSuspects = ({ suspects }) => {
  const rows = suspects.map(({ rule, writes, renders }) => [
    [code(fields(writes.table, writes.columns)), element("small", {}, writes.key?.join(" = ") ?? "")],
    [count(renders.same)],
    [element("pre", {}, rule)],
  ]);
  show("suspects", table(["Field and key", "Same", "To ignore it"], rows, "None so far."));
};

/** @type {(status: Status) => void} */
const drawLearning = ({ learning }) => {
  /** @type {(state: Child) => (each: Trusted) => Child[][]} */
  const row = (state) => ({ route, writes }) => [
    [code(fields(writes.table, writes.columns)), element("small", {}, `${writes.kind} ${writes.key ?? ""}`)],
    [code(route)],
    [typeof state === "string" ? state : state.cloneNode(true)],
  ];
  if (!learning) return show("learning", nothing("Off, so every write that matches a page drops it."));
  const rows = [...learning.ended.map(row(tag("bad", "changed a page"))), ...learning.trusted.map(row("trusted"))];
  show("learning", table(["Writes", "Route", "Standing"], rows, "No write is trusted yet."));
};

/** Each route stands on both sides, and a band from left to right is a step. @type {(overview: Overview) => void} */
const drawVisits = ({ visits }) => {
  const names = [...new Set(visits.flatMap(({ from, to }) => [from, to]))].slice(0, MOST_GRAPH_ROUTES);
  const steps = visits.filter(({ from, to }) => names.includes(from) && names.includes(to));
  const [left, right, pitch] = [200, 440, 34];
  /** @type {(name: string) => number} */
  const y = (name) => pitch * (names.indexOf(name) + 0.5);
  const bands = steps.map(({ from, to, count: n }) => {
    const middle = (left + right) / 2;
    const d = `M${left} ${y(from)}C${middle} ${y(from)} ${middle} ${y(to)} ${right} ${y(to)}`;
    const width = Math.max(0.6, (20 * n) / steps[0].count).toFixed(1);
    return element("path", { d, "stroke-width": width }, element("title", {}, `${from} → ${to}: ${count(n)}`));
  });
  const ends = names.flatMap((name) => {
    const label = name.length > 25 ? `${name.slice(0, 24)}…` : name;
    return [
      element("text", { x: left - 12, y: y(name), "text-anchor": "end" }, label, element("title", {}, name)),
      element("text", { x: right + 12, y: y(name) }, label),
      ...[left - 4, right].map((x) => element("rect", { x, y: y(name) - 11, width: 4, height: 22, rx: 2 })),
    ];
  });
  const graph = element("svg", { viewBox: `0 0 ${left + right} ${pitch * names.length}` }, ...bands, ...ends);
  show("visits", steps.length ? graph : nothing("Nobody has gone from one page to another yet."));
};

/** @type {(status: Status) => void} */
const drawAudits = ({ audits: { fresh, stale, undecided, latest }, outdated_routes: outdated }) => {
  const rows = latest.map(({ at, route, url, action }) => [[clock(at)], [code(route)], [code(url ?? "(personal)")], [action]]);
  const tags = [tag("good", `${count(fresh)} fresh`), tag(stale ? "bad" : "soft", `${count(stale)} stale`)];
  const verdicts = element("div", {}, ...tags, tag("soft", `${count(undecided)} undecided`));
  const again = outdated.map((route) => element("p", {}, tag("bad", "map again"), " ", code(route), " has changed since it was probed."));
  show("audits", verdicts, ...again, ...(stale ? [table(["Time", "Route", "Page", "What was done"], rows, "")] : []));
};

/** A URL that was opened with a password in it cannot be the base of a fetch. @type {(path: string) => Promise<Response>} */
const ask = (path) => fetch(new URL(path, location.origin + location.pathname));

const refresh = async () => {
  /** @type {Overview | null} */
  const overview = await ask("overview").then((response) => response.json()).catch(() => null);
  setTimeout(refresh, 1000);
  if (!overview) return show("health", tag("bad", "the server does not answer"));
  drawHealth(overview.status);
  drawFigures(overview);
  drawObstacles(overview);
  drawRoutes(overview);
  drawWrites(overview.writes);
  drawSuspects(overview);
  drawLearning(overview.status);
  drawVisits(overview);
  drawAudits(overview.status);
};

/** The URL to explain stands after the `#`, so an explanation can be linked to. */
const explain = async () => {
  const url = decodeURIComponent(location.hash.slice(1));
  place("explanation").hidden = !url;
  if (url) place("explanation").textContent = await (await ask(`explain?${new URLSearchParams({ url })}`)).text();
};

place("explain").addEventListener("submit", (event) => {
  event.preventDefault();
  const url = new FormData(/** @type {HTMLFormElement} */ (event.target)).get("url");
  history.replaceState(null, "", `#${encodeURIComponent(String(url))}`);
  explain();
});
addEventListener("hashchange", explain);
explain();
refresh();
