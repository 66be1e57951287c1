"""Covariance matrices that know their own products and solves, and the sparse factor behind them."""
