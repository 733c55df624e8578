"""Any term, repeated or evolving over time.

`times` chooses the times and builds the field over them, and `kronecker` multiplies it by the
spatial one. `product` makes its rows, for the `terms`. `new_levels` gives unseen levels the same
course in time, and `new_times` is the field at times that were not fitted.
"""
