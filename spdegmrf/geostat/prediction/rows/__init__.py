"""From the rows that were asked for to their predictors.

`targets` takes the fitted rows, a table, a layer or a grid. `places` locates them among the fit's
points and regions, `completion` adds the columns that follow from where they lie, and `targets`
then projects them. `sizes` gives their exposures or trials, for the results that need those.
`holding` chooses values for the columns that a map or an aggregate cannot know.
"""
