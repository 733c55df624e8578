"""Means and totals of a surface over polygons.

`aggregation` chooses the places at which the surface is wanted, `apportion` says how many of each
polygon's people are at each, and `sums` then adds up joint draws with those weights.
After counts over areas, `fitted_areas` has the fit's own quadrature give the places and weights.
`times` repeats the places at several times, and knows the lengths of a point pattern's periods.
"""
