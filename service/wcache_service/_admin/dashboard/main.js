// Polls /stats and fills in the page. URLs come from clients, so they are only ever set as text.

import { drawChart } from "./chart.js";
import { bytes, count, percent, seconds } from "./format.js";

const POLL_MILLISECONDS = 1000;
const SAMPLES_KEPT = 900;

const element = (id) => document.getElementById(id);
let samples = [];

function versus({ miss_cost: paid, lru_miss_cost: lru }) {
  const gap = Math.abs(lru - paid);
  if (gap <= lru * 0.0005) return "the same as LRU";
  return `${percent(gap, lru)} ${paid < lru ? "less" : "more"} than LRU`;
}

function showFigures(stats) {
  const texts = {
    paid: seconds(stats.miss_cost),
    versus: versus(stats),
    lru: seconds(stats.lru_miss_cost),
    saved: seconds(stats.saved_cost),
    "saved-share": `${percent(stats.saved_cost, stats.saved_cost + stats.miss_cost)} of the time without a cache`,
    "hit-ratio": percent(stats.hits, stats.hits + stats.misses),
    requests: `${count(stats.hits)} hits, ${count(stats.misses)} misses`,
    leader: stats.leader,
    "leader-changes": count(stats.leader_changes),
    surprises: count(stats.surprises),
    "surprise-misses": count(stats.surprise_misses),
    entries: count(stats.entries),
    memory: bytes(stats.size),
    "origin-errors": count(stats.origin_errors),
  };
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
  fillTable("dearest", stats.dearest_misses.map((miss) => [
    miss.url,
    count(miss.fetches),
    seconds(miss.cost),
  ]));
}

function showHistory(stats) {
  if (samples.at(-1)?.ours > stats.miss_cost) samples = []; // a worker has restarted
  const sample = { time: performance.now() / 1000, ours: stats.miss_cost, lru: stats.lru_miss_cost };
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
