"""The fit of a `QuotedSmile`: a family of laws, what is minimised, the search, and the optimum's derivative."""
