"""How far a fit on a mesh is from the field itself, and meshes that keep it close.

1. `probes` picks places in the study area and among the data, and makes rows for them.
2. `error` turns the posterior variance there into an estimate of the mesh's error.
3. `planning` turns that into the edge lengths and the margin of a better mesh, within the
   `limits` of the arithmetic and of what a default fit may cost.
4. `refinement` repeats those steps, from a coarse pilot, before a fit with no mesh of its own.
5. `verdict` puts the estimate into words, for any fit.
6. `check` measures the error instead, by a refit on a finer mesh.
7. `second_scale` asks whether one field, however fine its mesh, is enough.
"""
