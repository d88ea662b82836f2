"""Which rows of a study a correction concerns."""

import torchdisc as td
from tests.support import EXAMPLE
from torchdisc.inference.verdict import as_procedure
from torchdisc.search.optimize import as_problem
from torchdisc.search.spacing import Spacing
from torchdisc.simulation.runs.strategy import as_run_rule
from torchdisc.study.plan.revisions import revision


def test_only_runs_whose_rule_reads_a_fitted_mean_are_marked_as_corrected():
    problem = as_problem(EXAMPLE, td.grid([(0, 3)], 9), None, None, Spacing())

    def mark(name, fit):
        fitted = as_procedure(problem.rivals, fit).fitting.at(problem.all_sites)
        return revision(problem, fitted, as_run_rule(name), paired=False)

    assert mark("predictive_kl", ["mean"]) == mark("lookahead", ["mean"]) == "_r6"
    assert mark("predictive_kl", ["lengthscale"]) == mark("random", ["mean"]) == ""
