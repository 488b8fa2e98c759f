// What sets a cluster's columns apart, in sentences.
const flags = new Set(data.flags);
const categories = new Map(data.categories.flatMap((values, at) =>
  (values ?? []).map((value) => [`${data.names[at]} = ${value}`, [data.names[at], value]])));
const figure = (value) => (value ?? NaN).toLocaleString("en", { maximumSignificantDigits: 3 });

// One fact for each column. Of a category's values, it is about the one that is most above its usual share.
function factsOf(at) {
  const facts = new Map();
  for (const [name, mean, overall] of state.level.columns[at]) {
    let fact = { column: name, mean, overall };
    if (categories.has(name)) {
      const [column, value] = categories.get(name);
      fact = { column, value, mean, overall };
    } else if (flags.has(name)) {
      fact = mean >= overall ? { ...fact, value: "yes" } : { column: name, value: "no", mean: 1 - mean, overall: 1 - overall };
    }
    const earlier = facts.get(fact.column);
    if (!earlier || fact.mean - fact.overall > earlier.mean - earlier.overall) facts.set(fact.column, fact);
  }
  return [...facts.values()];
}

function sentence({ column, value, mean, overall }) {
  const subject = make("b", { className: "column" }, isolated(column));
  if (noun === "feature") return make("span", {}, "Adds ", figure(mean), " to ", subject, ". ");
  if (value !== undefined) {
    const share = `${mean < overall ? "only " : ""}${percent(mean)}`;
    return make("span", {}, subject, " is ", isolated(value), ` for ${share}, against ${percent(overall)} overall. `);
  }
  if (figure(mean) === figure(overall)) return make("span", {}, subject, ` is about the usual ${figure(mean)}. `);
  return make("span", {}, subject, ` is ${mean > overall ? "higher" : "lower"}, at ${figure(mean)} against ${figure(overall)} overall. `);
}
