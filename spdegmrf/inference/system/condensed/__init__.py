"""The condensed solver: exact, and linear in the times, for fields that are seen at few places.

Under Q = Q_time ⊗ Q_space, let the data see only m functionals y = Rx of the field at each time.
With K = R Q_space⁻¹ Rᵀ and the kriging weights B = Q_space⁻¹ Rᵀ K⁻¹, the field is x = By + e. Here
y has the precision Q_time ⊗ K⁻¹, and e is independent of y and of the data, with the covariance
Q_time⁻¹ ⊗ (Q_space⁻¹ − BKBᵀ). So only a model with y in place of x needs a joint factor.

1. `places` takes each row apart into a place and its times, and finds R.
2. `plan` picks the terms to condense, and foresees the cost.
3. `kriging` has K and B at one θ, and the maps between x and y.
4. `blocks` lays out the reduced model, and the blocks of its covariance that are kept.
5. `covariance` gives the variance of any row from those blocks and from e.
6. `system` is the solver. It hands the reduced model to the direct one.

`kernels` has the compiled loops.
"""
