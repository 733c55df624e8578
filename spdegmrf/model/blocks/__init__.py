"""Observation blocks: whatever the data were, each comes down to the rows of a `Layout`.

- `observations`: a table, with one observation a row. `hurdles` makes two blocks of one.
- `areal`: values of polygons, and `point_pattern`: events in a window. Both integrate a surface.
  They choose a plane and square cells on it (`quadrature`), weigh the cells by area or by people
  (`population`), and evaluate covariates there. After the fit, `quadrature_check` says whether
  the cells were fine enough. `timing` finds the periods of events that have times.
"""
