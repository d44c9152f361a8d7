// Ranks search results. The weights are Sphinx's own, and every page of the internals comes last.
var Scorer = {
  score: ([page, , , , score]) => (page.startsWith("internals/") ? score - 1000 : score),
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
