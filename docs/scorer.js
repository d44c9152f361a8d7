// Ranks search results. The guide wins a close call, and every page of the internals comes last.
const BONUS = { guide: 5, internals: -1000 };

// The weights are Sphinx's own.
var Scorer = {
  score: ([page, , , , score]) => score + (BONUS[page.split("/")[0]] ?? 0),
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
