/** @import {Entry, Trace} from "./api.js" */
import { bar, byId, html, setText, show, update } from "./dom.js";
import { duration, plural, secondsOf, shortName, size } from "./format.js";
import { badge } from "./lists.js";

const maxLanes = 100, maxRows = 1000;
const ofDelivery = new Set(["elected", "received", "waiting", "attempted", "fused", "handed-off", "joined", "finished", "expired", "dead-lettered", "replayed"]);

/** One lane for each event's delivery to each Trigger, and one for each event that none takes. @param {Entry[]} entries */
function lanesOf(entries) {
  /** @type {Map<string, Entry[]>} */
  const lanes = new Map();
  for (const entry of entries) {
    const isUntaken = entry.kind === "accepted" && !entry.taken && !entry.trigger;
    if (!ofDelivery.has(entry.kind) && !isUntaken) continue;
    const key = `${entry.trigger} ${entry.event}`;
    if (!lanes.has(key)) lanes.set(key, []);
    lanes.get(key)?.push(entry);
  }
  return [...lanes.values()];
}

/** @param {Entry} entry */
const missesSLO = ({ seconds = 0, sloSeconds }) => sloSeconds !== undefined && seconds > sloSeconds;

/** @param {Entry[]} lane */
function verdict(lane) {
  const last = lane.findLast((entry) => entry.kind !== "handed-off") ?? lane[0];
  const handoff = lane.findLast((entry) => entry.kind === "handed-off"), calls = lane.filter((entry) => entry.kind === "attempted").length;
  if (last.kind === "accepted") return badge("unmatched");
  if (last.kind === "dead-lettered") return badge("failed", calls ? `dead letter after ${plural(calls, "call")}` : "dead letter");
  if (last.kind === "expired") return html("span", { title: last.text }, badge("expired"));
  if (last.kind === "fused") return html("span", { class: "quiet" }, `fused with ${(last.detail ?? "").replace(/^.*\//, "")}`);
  if (last.kind === "joined" && last.detail) return html("span", { class: "quiet", title: last.text }, "first to the join");
  if (last.kind !== "finished") return badge("running", last.kind === "waiting" ? "waiting" : "under way");
  if (last.detail) return html("span", { title: last.detail }, last.detail.replace(/:.*/s, ""));
  const repeats = calls > 1 ? `${plural(calls, "call")} · ` : "";
  if (!handoff) return html("span", {}, `${repeats}delivered`);
  return html("span", {}, `${repeats}${duration(handoff.seconds ?? 0)} `, handoff.sloSeconds !== undefined &&
    badge(missesSLO(handoff) ? "missed" : "done", `${missesSLO(handoff) ? "over" : "within"} ${duration(handoff.sloSeconds)}`));
}

/** @param {Entry} entry @param {(seconds: number) => number} along */
function marks(entry, along) {
  const end = secondsOf(entry.at), start = end - (entry.seconds ?? 0), span = (/** @type {string} */ kind) => bar(kind, along(start), along(end), entry.text);
  switch (entry.kind) {
    case "handed-off": {
      const deadline = along(start + (entry.sloSeconds ?? Infinity));
      return [span(missesSLO(entry) ? "late" : "handoff"), ...(deadline < 1 ? [bar("slo", deadline, deadline, entry.text)] : [])];
    }
    case "attempted":
      return [span(entry.detail ? "failure" : "call")];
    case "fused":
      return [span((entry.status ?? 0) < 300 ? "call" : "failure")];
    default:
      return [];
  }
}

/** @param {number} span seconds */
function axis(span) {
  const rough = span / 5, unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * ([1, 2, 5].find((factor) => factor * unit >= rough) ?? 10), ticks = [];
  for (let at = 0; at < 0.92 * span; at += step) {
    const tick = html("span", {}, at ? duration(at) : "0");
    tick.style.left = `${((100 * at) / span).toFixed(2)}%`;
    ticks.push(tick);
  }
  return html("div", { class: "lane axis" }, html("span"), html("div", { class: "track" }, ...ticks), html("span"));
}

/** @param {Entry} entry @param {number} start @param {Trace} trace */
function rows(entry, start, trace) {
  /** @param {string[]} cells */
  const row = (...cells) => html("tr", {}, ...cells.map((cell, i) => html("td", { class: i === 4 ? "wraps" : i < 2 ? "quiet" : "" }, cell)));
  // Every step of a chain fails the other steps' filters, which is of interest only when asked for.
  const reasons = (entry.trigger || entry.detail) && entry.taken && entry.event !== trace.event ? {} : (entry.unmatched ?? {});
  return [
    row(`+${(secondsOf(entry.at) - start).toFixed(3)} s`, entry.node, shortName(entry.trigger ?? ""), entry.kind, entry.text),
    ...Object.entries(reasons).map(([trigger, reason]) => row("", "", shortName(trigger), "unmatched", reason)),
  ];
}

/** @param {string} message */
export function showNoTrace(message) {
  setText("run-summary", "");
  setText("no-run", message);
  show("no-run", true);
  show("run-body", false);
}

/** @param {Trace} trace */
export function showTrace(trace) {
  const start = secondsOf(trace.start ?? trace.entries[0].at), took = Math.max(secondsOf(trace.end ?? trace.entries[0].at) - start, 0);
  const span = Math.max(took, 0.001) * 1.02, along = (/** @type {number} */ at) => Math.min(Math.max((at - start) / span, 0), 1);
  update(byId("run-summary"), [html("span", {}, html("b", {}, trace.workflow), " ", badge(trace.status),
    ` ${plural(trace.events, "event")} in ${duration(took)} · ${size(trace.movedBytes)} between nodes`)]);

  const lanes = lanesOf(trace.entries);
  const gaps = [...trace.unreachable.map(({ node }) => `node ${node} is not reachable`), ...(trace.gaps ?? [])];
  if (lanes.length > maxLanes) gaps.push(`the first ${maxLanes} of ${lanes.length} deliveries are drawn`);
  if (trace.entries.length > maxRows) gaps.push(`the last ${maxRows} entries are listed`);
  setText("gaps", `Incomplete: ${gaps.join("; ")}.`);
  show("gaps", gaps.length > 0);
  update(byId("timeline"), [axis(span), ...lanes.slice(0, maxLanes).map((lane) => {
    const { trigger, event = "" } = lane[0], last = lane[lane.length - 1];
    return html("div", { class: "lane" },
      html("span", { class: "clipped", title: `${trigger ?? "no Trigger"}, event ${event}` },
        html("b", {}, trigger?.replace(/^.*\//, "") ?? lane[0].type), html("span", { class: "quiet" }, ` on ${last.kind === "elected" ? last.peer : last.node}`)),
      html("div", { class: "track" }, ...lane.flatMap((entry) => marks(entry, along))),
      html("span", { class: "clipped" }, verdict(lane)));
  })]);
  update(byId("entries"), trace.entries.slice(-maxRows).flatMap((entry) => rows(entry, start, trace)));
  show("no-run", false);
  show("run-body", true);
}
