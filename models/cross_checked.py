"""A method of one's own: a wrapper that holds one method's price against another's.

It returns the first method's `Outcome`, and so keeps that method's plans, Greeks, scenarios and calibration.
"""

import dataclasses

import numpy as np

import jaxtt
from jaxtt import extend

#: The two prices may be this many times their summed errors apart. Sampling errors are only three standard errors.
SLACK = 2


class CrossChecked(extend.Method):
    """Prices by `method`, and refuses the price if `witness` disagrees with it at the looser `witness_rtol`."""

    method: extend.Method = dataclasses.field(default_factory=jaxtt.DensityTrain)
    witness: extend.Method = dataclasses.field(default_factory=jaxtt.QuasiMonteCarlo)
    witness_rtol: float = 1e-3

    def refusal(self, model: extend.Model, contract: extend.Contract) -> str | None:
        return self.method.refusal(model, contract) or self.witness.refusal(model, contract)

    def cost(self, problem: extend.Problem) -> float:
        return self.method.cost(problem) + self.witness.cost(self.for_witness(problem))

    def solve(self, problem: extend.Problem) -> extend.Outcome:
        outcome, second = self.method.solve(problem), self.witness.solve(self.for_witness(problem))
        gap = abs(outcome.price - second.price)
        if np.all(gap <= SLACK * (outcome.error + second.error)):
            return outcome
        reason = f"{type(self.witness).__name__} is {gap.max():.1e} away. One of the two is wrong: try a third method"
        statistics = dataclasses.replace(outcome.statistics, reason=reason)
        return dataclasses.replace(outcome, error=np.maximum(outcome.error, gap), statistics=statistics)

    def for_witness(self, problem: extend.Problem) -> extend.Problem:
        size = problem.contract.size(problem.model.spot[:, None])[0]
        target = extend.Target(self.witness_rtol, self.witness_rtol * size)
        return extend.Problem(problem.model, problem.contract, target)
