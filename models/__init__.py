"""Ready-made markets, and extensions of every kind, written against the public interface as a user would."""

from .altiplano import Altiplano
from .bates import Bates
from .book import desk_market, note_of, trade_table
from .chains import CHAIN_SPOT, CHAIN_TODAY, chain_prices, option_chain
from .cross_checked import CrossChecked
from .custom import cgmy, correlated_normal, fixed_jumps, kou
from .displaced import Displaced
from .notes import heston_put, heston_put_market, max_call, max_call_market, phoenix, phoenix_sheet
from .paper import TABLE_ONE, paper_market, paper_option, paper_price
from .products import accumulator, basket_note, buffered_note, reverse_convertible, snowball, twin_win
from .quotes import DAX_SPOT, dax_quotes
from .sticky_strike import StickyStrike
from .stocks import FIVE, TICKERS, factor_market, heston_market, stock_market, stock_parameters
from .target_note import TargetNote

__all__ = [
    "CHAIN_SPOT",
    "CHAIN_TODAY",
    "DAX_SPOT",
    "FIVE",
    "TABLE_ONE",
    "TICKERS",
    "Altiplano",
    "Bates",
    "CrossChecked",
    "Displaced",
    "StickyStrike",
    "TargetNote",
    "accumulator",
    "basket_note",
    "buffered_note",
    "cgmy",
    "chain_prices",
    "correlated_normal",
    "dax_quotes",
    "desk_market",
    "factor_market",
    "fixed_jumps",
    "heston_market",
    "heston_put",
    "heston_put_market",
    "kou",
    "max_call",
    "max_call_market",
    "note_of",
    "option_chain",
    "paper_market",
    "paper_option",
    "paper_price",
    "phoenix",
    "phoenix_sheet",
    "reverse_convertible",
    "snowball",
    "stock_market",
    "stock_parameters",
    "trade_table",
    "twin_win",
]
