"""The map of a fit, as a table for `plot` to draw.

`mapping` runs the rest: `locations` finds the places of the rows, or `study_area` lays a grid for a
surface; `stand_ins` makes a row for each of those, or `own_rows` takes the user's; `request`
predicts there; and `wording` names the result. `frames` makes a map for each value of a column, and
`periods` tells which hold times.
"""
