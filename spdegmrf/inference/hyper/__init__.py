"""The posterior of the hyperparameters θ.

1. `objective` evaluates log p(θ, y) and its gradient, each time from a `warm_start`.
2. `mode` optimises it, and `secondary_modes` looks for others and gives each its own part.
3. `design` lays the first points about a mode: a grid, or the central composite design of `ccd`.
4. `surrogate` adds the exact prior to a `kriging` of the likelihood, in the coordinates of `warp`.
   `importance` integrates it over the `quasirandom` points of a `mixture_proposal`, which is laid
   in the coordinates of `standardise`.
5. `adaptive_design` adds points where the `stakes` are highest, and goes back to step 4.
6. `weights` weights the points, and `mixture_reduction` merges those that are alike.

`integration` runs steps 3 to 6. For joint draws, `coupling` pairs each θ with a design point.
"""
