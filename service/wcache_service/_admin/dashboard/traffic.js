// What happened between two readings of /stats.

const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

function responses(stats, first = "") {
  return sum(Object.entries(stats.statuses).map(([status, n]) => (status.startsWith(first) ? n : 0)));
}

export function traffic(before, after) {
  const total = responses(after.stats) - responses(before.stats);
  const buckets = Object.entries(after.stats.latency_buckets).map(([bound, count]) => ({
    bound: bound === "+Inf" ? Infinity : Number(bound),
    count: count - before.stats.latency_buckets[bound],
  }));
  return {
    total,
    failed: responses(after.stats, "5") - responses(before.stats, "5"),
    rate: total / (after.time - before.time),
    longestBound: buckets.at(-2).bound,
    // The least bound within which that share of the responses began.
    within: (share) => buckets.find(({ count }) => count >= share * total).bound,
  };
}
