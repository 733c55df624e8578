"""Priors, families, terms and formulas: together, a latent Gaussian model.

The contracts, each built on those before it:

- `hyper`, `priors`: a hyperparameter, and the priors that one can have.
- `precision`, `unseen`: a term's prior on its nodes, and on what new rows need beyond them.
- `term`, `traits`: what a term must provide, and what it may. `inspection` does the asking.
- `family`: what a likelihood must provide, and what it may. `response` holds its rows.
  `measure` is what it can report beside its inverse link.
- `measurements`, `meshing`: data that a term brings with it, and what it says of its mesh.

A model is made in this order, by `preparation`:

1. `blocks` check each set of observations and give its `layout` as rows, reading it by `columns`,
   its `formula` and its choice among the `families`. `recording` adds weights, bounds and late
   entry to any of those, and `averaging` has the links under which polygons are summed.
   `covariates` reads rasters at the rows; `screening` and `marks` look for codes among the values.
   `periods` are those in which a point pattern was watched.
2. `sharing` gathers the `terms`, and the scales of those that several likelihoods use.
   `shared_coefficients` ties coefficients together.
3. Each term is prepared on the rows that it must cover.
4. `assembly` holds the result, with a `part` for each likelihood. It gives the predictors of any
   table, and `latent`, the arrays that the engines see, which `identified` checks.

`augmentation` and `polya_gamma` hold the auxiliary variables with which MCMC can work.
"""
