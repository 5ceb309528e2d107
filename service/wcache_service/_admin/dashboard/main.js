// Polls /stats and fills in the page. URLs come from clients, so they are only ever set as text.

import { drawChart } from "./chart.js";
import { bytes, count, percent, seconds, short, timeUnit } from "./format.js";
import { traffic } from "./traffic.js";

const POLL_MILLISECONDS = 1000;
const SAMPLES_KEPT = 900;
const RECENT_READINGS = 10;
const REASONS = {
  first_request: ["First request", "Ignoring query parameters that change nothing"],
  expired: ["Expired", "Longer lifetimes, or stale-while-revalidate"],
  evicted: ["Evicted", "More memory"],
  not_storable: ["Not storable", "Cache-Control from the origin, or a rule for the path"],
  purged: ["Purged", "Narrower purges, or soft ones"],
  reload: ["Client reloaded", "A rule with ignore_no_cache"],
};

const element = (id) => document.getElementById(id);
let samples = [];
let readings = [];

function versus({ miss_cost: paid, lru_miss_cost: lru }) {
  const gap = Math.abs(lru - paid);
  if (gap <= lru * 0.0005) return "the same as LRU";
  return `${percent(gap, lru)} ${paid < lru ? "less" : "more"} than LRU`;
}

function showFigures(stats) {
  const unit = timeUnit(Math.max(stats.miss_cost, stats.lru_miss_cost));
  element("memory-bar").style.width = `${(100 * stats.size) / stats.maxsize}%`;
  showTexts({
    paid: seconds(stats.miss_cost, unit),
    versus: versus(stats),
    lru: seconds(stats.lru_miss_cost, unit),
    saved: seconds(stats.saved_cost, unit),
    "saved-share": `${percent(stats.saved_cost, stats.saved_cost + stats.miss_cost)} of the time without a cache`,
    "hit-ratio": percent(stats.hits, stats.hits + stats.misses),
    requests: `${count(stats.hits)} hits, ${count(stats.misses)} misses`,
    leader: stats.leader,
    rule: stats.rule,
    "leader-changes": count(stats.leader_changes),
    surprises: count(stats.surprises),
    "surprise-misses": count(stats.surprise_misses),
    entries: `${count(stats.entries)} entries`,
    memory: `${bytes(stats.size)} of ${bytes(stats.maxsize)}`,
  });
}

function showTraffic() {
  if (readings.length < 2) return;
  const recent = traffic(readings[0], readings.at(-1));
  const latency = (share) => {
    const bound = recent.within(share);
    return bound < Infinity ? `≤ ${seconds(bound)}` : `> ${seconds(recent.longestBound)}`;
  };
  const errors = count(readings.at(-1).stats.origin_errors);
  showTexts({
    rate: short(recent.rate),
    failures: `${recent.total ? percent(recent.failed, recent.total) : "no"} 5xx; ${errors} origin errors in all`,
    latency: recent.total ? latency(0.5) : "–",
    slowest: recent.total ? `99% in ${latency(0.99)}` : "no recent requests",
  });
}

function showTexts(texts) {
  for (const [id, text] of Object.entries(texts)) element(id).textContent = text;
}

function fillTable(id, rows) {
  const body = element(id);
  body.replaceChildren();
  for (const cells of rows.length ? rows : [["None yet"]]) {
    const row = body.insertRow();
    for (const content of cells) row.insertCell().append(content);
    row.title = cells[0];
  }
}

function bar(share) {
  const filled = document.createElement("div");
  filled.className = "bar";
  filled.style.width = `${100 * share}%`;
  return filled;
}

function showTables(stats) {
  const classes = stats.classes.filter((row) => row.entries).reverse();
  const largest = Math.max(...classes.map((row) => row.size));
  fillTable("classes", classes.map((row) => [
    seconds(row.weight * 1e6),
    bar(row.size / largest),
    percent(row.size, stats.size),
    count(row.entries),
    count(row.hits),
  ]));
  fillTable("reasons", Object.entries(REASONS).map(([reason, [name, advice]]) => {
    const misses = stats.miss_reasons[reason];
    return [name, bar(misses / (stats.misses || 1)), percent(misses, stats.misses), count(misses), advice];
  }));
  fillTable("dearest", stats.dearest_misses.map((miss) => [
    miss.url,
    count(miss.fetches),
    seconds(miss.cost),
  ]));
}

function showHistory(stats) {
  const [time, before] = [performance.now() / 1000, readings.at(-1)?.stats];
  const answered = (reading) => reading.latency_buckets["+Inf"];
  if (before && (before.miss_cost > stats.miss_cost || answered(before) > answered(stats))) {
    [samples, readings] = [[], []]; // a worker has restarted
  }
  readings = [...readings.slice(-RECENT_READINGS), { time, stats }];
  showTraffic();
  const sample = { time, ours: stats.miss_cost, lru: stats.lru_miss_cost };
  samples = [...samples.slice(1 - SAMPLES_KEPT), sample];
  drawChart(element("chart"), samples);
}

function showStatus(text, trouble) {
  element("status").textContent = text;
  element("status").classList.toggle("trouble", trouble);
}

async function poll() {
  try {
    const response = await fetch("stats", { signal: AbortSignal.timeout(10_000) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    const stats = await response.json();
    showFigures(stats);
    showTables(stats);
    showHistory(stats);
    const workers = `${stats.workers} worker${stats.workers === 1 ? "" : "s"}`;
    const redis = stats.redis_up === null ? "" : `, Redis ${stats.redis_up ? "up" : "down"}`;
    showStatus(`Live: ${workers}${redis}`, stats.redis_up === false);
  } catch (error) {
    showStatus(`No answer from the proxy (${error.message}); retrying`, true);
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

poll();
