"""Multi-asset options and notes by Fourier integration, compressed with tensor trains."""

from . import extend, terms, tt
from ._api.book.explain import Explanation, explain
from ._api.book.exposure import Exposure, exposure
from ._api.book.prices import price_book
from ._api.book.risk import Risk, risk
from ._api.book.stress import Scenario, Stress, stress
from ._api.calibrate import Calibration, calibrate
from ._api.fair import fair
from ._api.greeks import Greeks, greeks
from ._api.pricing import price, solve
from ._api.revalue import revalue
from ._api.value_function import ValueFunction, value_function
from ._core.cautions import ExtrapolationWarning, FitWarning
from ._core.disk import keep_kernels
from ._core.limits import Limits
from ._core.plan import Plan
from ._core.solution import ConvergenceError, Solution
from ._core.statistics import Statistics
from .dynamics._base import Model
from .dynamics._black_scholes import BlackScholes
from .dynamics._custom import CustomModel
from .dynamics._heston import Heston
from .dynamics._local_stochastic import LocalStochasticVolatility
from .dynamics._local_volatility import LocalVolatility
from .dynamics._merton import Merton
from .dynamics._normal_inverse_gaussian import NormalInverseGaussian
from .dynamics._variance_gamma import VarianceGamma
from .market._correlation import nearest_correlation
from .market._curve import Curve
from .market._dividends import Dividends
from .market._quanto import Quanto
from .market._quoted import QuotedSmile
from .market._sabr import SABR
from .market._ssvi import SSVI
from .market._svi import SVI
from .market.chains._volatilities import ChainReport
from .methods._automatic import Automatic
from .methods._base import Method
from .methods.basket import BasketQuadrature
from .methods.contour import ContourTrains, FullGrid
from .methods.density import DensityTrain
from .methods.induction import Induction
from .methods.sampling import MonteCarlo, QuasiMonteCarlo
from .payoffs._basket import BasketCall, BasketPut, SpreadCall, SpreadPut
from .payoffs._dates import Continuous, years
from .payoffs._digital import DigitalCall, DigitalPut
from .payoffs._option import Option
from .payoffs._rainbow import MaxCall, MaxPut, MinCall, MinPut, NthBestCall, NthBestPut
from .payoffs._vanilla import Call, Put
from .payoffs.dated._asian import Asian
from .payoffs.dated._autocallable import Autocallable, NoteDetails
from .payoffs.dated._barrier import Barrier
from .payoffs.dated._bermudan import American, Bermudan
from .payoffs.dated._exercise import Exercise
from .payoffs.dated._path_option import PathOption
from .payoffs.sheets._details import SheetDetails
from .payoffs.sheets._events import Event
from .payoffs.sheets._sheet import TermSheet

__all__ = [
    "SABR",
    "SSVI",
    "SVI",
    "American",
    "Asian",
    "Autocallable",
    "Automatic",
    "Barrier",
    "BasketCall",
    "BasketPut",
    "BasketQuadrature",
    "Bermudan",
    "BlackScholes",
    "Calibration",
    "Call",
    "ChainReport",
    "Continuous",
    "ContourTrains",
    "ConvergenceError",
    "Curve",
    "CustomModel",
    "DensityTrain",
    "DigitalCall",
    "DigitalPut",
    "Dividends",
    "Event",
    "Exercise",
    "Explanation",
    "Exposure",
    "ExtrapolationWarning",
    "FitWarning",
    "FullGrid",
    "Greeks",
    "Heston",
    "Induction",
    "Limits",
    "LocalStochasticVolatility",
    "LocalVolatility",
    "MaxCall",
    "MaxPut",
    "Merton",
    "Method",
    "MinCall",
    "MinPut",
    "Model",
    "MonteCarlo",
    "NormalInverseGaussian",
    "NoteDetails",
    "NthBestCall",
    "NthBestPut",
    "Option",
    "PathOption",
    "Plan",
    "Put",
    "Quanto",
    "QuasiMonteCarlo",
    "QuotedSmile",
    "Risk",
    "Scenario",
    "SheetDetails",
    "Solution",
    "SpreadCall",
    "SpreadPut",
    "Statistics",
    "Stress",
    "TermSheet",
    "ValueFunction",
    "VarianceGamma",
    "calibrate",
    "explain",
    "exposure",
    "extend",
    "fair",
    "greeks",
    "keep_kernels",
    "nearest_correlation",
    "price",
    "price_book",
    "revalue",
    "risk",
    "solve",
    "stress",
    "terms",
    "tt",
    "value_function",
    "years",
]
