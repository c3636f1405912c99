"""Whatever a user can write, as the one form that the methods solve."""
