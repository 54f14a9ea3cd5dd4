"""Multi-asset European options by Fourier integration, compressed with tensor trains."""

from . import tt
from ._pricing import price, price_book, solve
from ._solution import ConvergenceError, Solution, Statistics
from .dynamics._base import Model
from .dynamics._black_scholes import BlackScholes
from .dynamics._custom import CustomModel
from .dynamics._heston import Heston
from .dynamics._merton import Merton
from .dynamics._normal_inverse_gaussian import NormalInverseGaussian
from .dynamics._variance_gamma import VarianceGamma
from .methods._base import Limits, Method
from .methods._density._driver import DensityTrain
from .methods._density._plan import Plan
from .payoffs._base import Option
from .payoffs._basket import BasketCall, BasketPut, SpreadCall, SpreadPut
from .payoffs._digital import DigitalCall, DigitalPut
from .payoffs._rainbow import MaxCall, MaxPut, MinCall, MinPut, NthBestCall, NthBestPut
from .payoffs._vanilla import Call, Put
