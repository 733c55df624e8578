"""p(x | θ, y) and p(y | θ) at one θ. Either approximation returns a `conditional.Conditional`.

1. `newton` finds the mode of x.
2. `laplace` expands about it. That is exact for Gaussian data, and guides the search over θ.
3. `ep` refines it by sweeps of expectation propagation. `ep_moments` has each row's quadrature,
   and `ep_series` what stands in for it in long tables.
   `ep_groups` finds rows that share one skewed predictor, as a level with no events does, and
   integrates them together; `groups` holds them.
4. `ep_correction` adds the leading term that propagation leaves out of log p(y | θ).
"""
