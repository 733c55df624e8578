"""Meshes, graphs and lattices, and how points and areas fall on them.

Each group below uses only those before it.

1. Shapes on the globe: `parts` takes geometries apart, `longitudes` unwraps and wraps degrees, and
   `seams` finds where any CRS cuts the globe open and makes shapes sound there.
2. Reference systems: `crs` reads and converts points. `reprojection`, with `densify`, is the one
   way in which shapes change their CRS.
3. Polygons: `ids` and `polygons` make one valid shape a region, `overlay` finds what lies in which,
   and `quadrature` integrates over them.
4. Grids: `grid` places points and polygons on cells, with `coverage`. On it stand `lattice`,
   `grid_cells` (rows that are cells), `zonal` (a raster over polygons) and `population`.
5. Graphs: `contiguity`, `graph`, `graph_files`, `graph_lists` and `graph_sketch`.
6. Meshes: the package `mesh`. `repeats` finds the points that many rows have in common.
"""
