"""The paper's method in the paper's own tool."""

from typing import Any

import numpy as np

from models.paper import MATURITY, POINTS, RATE, SPOT, STRIKE, VOL, Row


def price(row: Row, beta: float, device: str = "cpu") -> float:
    """One sweep of `tntorch.cross` for each factor, at the row's ranks."""
    import tntorch
    import torch

    torch.set_default_dtype(torch.float64)
    where, assets, rho = "cuda" if device == "gpu" else "cpu", row.assets, beta / (1 + beta)
    axis = row.spacing * (torch.arange(POINTS + 1, device=where) - POINTS / 2)
    covariance = VOL**2 * MATURITY * (rho + (1 - rho) * torch.eye(assets, dtype=torch.complex128, device=where))
    mean = np.log(SPOT / STRIKE) + (RATE - VOL**2 / 2) * MATURITY

    def law(s: Any) -> Any:
        return torch.exp(mean * s.sum(dim=1) + (s @ covariance * s).sum(dim=1) / 2)

    def payoff(s: Any) -> Any:
        return 1 / ((s.sum(dim=1) - 1) * s.prod(dim=1))

    settings = {"function_arg": "matrix", "max_iter": 1, "eps": 0.005, "verbose": False, "suppress_warnings": True}
    trains = [
        tntorch.cross(
            lambda u, f=function: f(5 / assets - 1j * u), [axis] * assets, ranks_tt=rank, device=where, **settings
        ).cores
        for function, rank in ((law, row.model_rank), (payoff, row.payoff_rank))
    ]
    matrix = torch.ones((1, 1), dtype=torch.complex128, device=where)
    for one, two in zip(*trains, strict=True):
        matrix = torch.einsum("anc,and->cd", one, torch.einsum("ab,bnd->and", matrix, two))
    return float(matrix[0, 0].real) * STRIKE * np.exp(-RATE * MATURITY) * (row.spacing / (2 * np.pi)) ** assets
