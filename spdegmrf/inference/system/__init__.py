"""The linear system behind every approximation, H = Q + AᵀWA under the constraints.

`likelihood` stacks the observations' `rows` into A and gives their weights W. `contract` says what
a solver does with those, and `choice` picks one by the cost that it `offers`:

- `separable/` iterates from spatial factors alone. It takes a space-time field seen at most times.
- `direct` factorises all of H, whose sparsity `pattern` holds. It takes any model.
- `condensed` factorises only what the data see of fields over time at few places. It is exact.

`prior` keeps Q in factors for the solvers that never form H, and `kernels` has the compiled loops.
`shared`, with `shared_kernels`, lets the rows of a long table share their work, and `kinds`
finds those that are alike in their likelihood too.
"""
