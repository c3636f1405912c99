"""Tables as people save them.

Reading has two steps. `grid.load_grid` finds the table, whatever its format and whatever surrounds
it. `clock` then understands its time. The readers are `series`, `table` and `labelled`.
"""
