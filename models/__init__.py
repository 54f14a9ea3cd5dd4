"""Ready-made markets, written against the public interface as a user would write them."""

from .custom import cgmy, correlated_normal, fixed_jumps, kou
from .paper import TABLE_ONE, paper_market, paper_option, paper_price
from .stocks import FIVE, TICKERS, stock_market, stock_parameters

__all__ = [
    "FIVE",
    "TABLE_ONE",
    "TICKERS",
    "cgmy",
    "correlated_normal",
    "fixed_jumps",
    "kou",
    "paper_market",
    "paper_option",
    "paper_price",
    "stock_market",
    "stock_parameters",
]
