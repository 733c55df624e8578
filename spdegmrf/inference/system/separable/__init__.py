"""A space-time field without a factorisation in three dimensions.

If the rows' weights were a product aₜwₛ over times and sites, H would fall apart, in a basis of
temporal modes, into one spatial system for each mode. The matrix M that has the nearest such
weights is close to H when most sites are seen at most times.

1. `panel` parts the rows into times and sites, and sorts the other terms by which they follow.
2. `sites` holds the spatial pattern, and `copies` factorises many systems that share one.
3. `modes` finds the weights and the temporal basis. `preconditioner` is M, and `time_effects` its
   part for the terms that follow time alone. `covariance` holds M⁻¹.
4. `solver` meets the contract. By `iteration`, on batches of `columns`, its solves and draws are
   those of H. Its log determinant is right to first order in H − M, and its variances are M's.
5. A `referee` measures what those two miss, by `probing` or by an exact solver.
   `inference.calibration` puts that back, and leaves a fit with a `calibrated` solver.
"""
