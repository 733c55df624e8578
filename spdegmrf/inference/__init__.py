"""Posterior inference for a latent Gaussian model, on arrays alone.

The default method is INLA's integration over the hyperparameters θ (Rue, Martino & Chopin 2009),
with expectation propagation for the latent field x given θ. `inla.approximate` runs it:

1. `system/` analyses the precision H = Q + AᵀWA once, and lends workspaces to factorise it in.
2. `latent/` approximates p(x | θ, y) and p(y | θ) at one θ.
3. `hyper/` finds the modes of p(θ | y), and integrates about each.
4. `posterior` holds the result, a mixture over θ. `marginals/` gives the distribution of any linear
   predictor, `full_laplace` a slower one, `draws` joint draws, and `predictors` their η.
   `interpolation` spares most points the factorisation that the variances of new rows can need.
   For the one solver that is not exact, `calibration` checks that result and sets it right, with
   what `shortfall` makes of the log density's error.
5. `accuracy` measures what was not integrated, and `assessment/` scores left-out observations.

`mcmc/` samples the exact posterior, starting from that result. Both meet `contract.Posterior`.
`parallel/` runs independent pieces of work on threads or other processes. `pilot` stops at θ's
mode, for choosing a mesh, and `aligned` makes draws for functions of both x and θ.

Throughout, `theta` is the free hyperparameters on the real line, and `values` is all of them on
their reported scales. `Q` and `entries` are the stored entries of Q and of A.
"""
