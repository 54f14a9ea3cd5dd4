"""The figures and the table of Kastoryano and Pancotti, and the same market with more assets."""
