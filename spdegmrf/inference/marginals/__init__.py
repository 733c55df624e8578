"""Marginal distributions.

For a linear predictor, `skewness` estimates the third cumulant, and `lognormal_mixture` mixes over
θ a shifted log-normal with that mean, sd and skewness, which `mixture_quantiles` inverts.
`grouped_mixture` replaces the shape where it is known in full. Hyperparameters and MCMC have
weighted points, summarised by `empirical`; `tails` says which of their moments exist.
`quantile_function` turns any of these into a density.
"""
