"""Terms in one dimension: time, or any covariate with a smooth effect.

`calendar` counts a column's values, `nodes` chooses an `axis` from them, and the axis places rows.
`spellings` reads times that are written as text or as digits.
The terms are the `walks`, the `robust` walk and the discrete `series`. `extension` carries a walk
past its last nodes. `bridge` gives any process at other times from its precision over all, which
`steps` uses for the series. `correlation` is the AR(1) at any times.
"""
