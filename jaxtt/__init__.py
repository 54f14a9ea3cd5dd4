"""Multi-asset European options by Fourier integration, compressed with tensor trains."""

from . import tt
from ._calibrate import Calibration, calibrate
from ._correlation import nearest_correlation
from ._greeks import Greeks, greeks
from ._pricing import price, price_book, solve
from ._revalue import revalue
from ._solution import ConvergenceError, Solution, Statistics
from .dynamics._base import Model
from .dynamics._black_scholes import BlackScholes
from .dynamics._custom import CustomModel
from .dynamics._heston import Heston
from .dynamics._merton import Merton
from .dynamics._normal_inverse_gaussian import NormalInverseGaussian
from .dynamics._variance_gamma import VarianceGamma
from .methods._base import Limits, Method
from .methods._contour_trains import ContourTrains
from .methods._density._driver import DensityTrain
from .methods._density._plan import Plan
from .methods._full_grid import FullGrid
from .methods._monte_carlo import MonteCarlo
from .methods._sobol import QuasiMonteCarlo
from .payoffs._base import Option
from .payoffs._basket import BasketCall, BasketPut, SpreadCall, SpreadPut
from .payoffs._digital import DigitalCall, DigitalPut
from .payoffs._rainbow import MaxCall, MaxPut, MinCall, MinPut, NthBestCall, NthBestPut
from .payoffs._vanilla import Call, Put

__all__ = [
    "BasketCall",
    "BasketPut",
    "BlackScholes",
    "Calibration",
    "Call",
    "ContourTrains",
    "ConvergenceError",
    "CustomModel",
    "DensityTrain",
    "DigitalCall",
    "DigitalPut",
    "FullGrid",
    "Greeks",
    "Heston",
    "Limits",
    "MaxCall",
    "MaxPut",
    "Merton",
    "Method",
    "MinCall",
    "MinPut",
    "Model",
    "MonteCarlo",
    "NormalInverseGaussian",
    "NthBestCall",
    "NthBestPut",
    "Option",
    "Plan",
    "Put",
    "QuasiMonteCarlo",
    "Solution",
    "SpreadCall",
    "SpreadPut",
    "Statistics",
    "VarianceGamma",
    "calibrate",
    "greeks",
    "nearest_correlation",
    "price",
    "price_book",
    "revalue",
    "solve",
    "tt",
]
