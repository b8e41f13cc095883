"""The algorithms: the paper's loop, groups at once, the portfolio and the named recipes."""
