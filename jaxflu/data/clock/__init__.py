"""The time of a table: where it stands, what it says, and the period that each row covers."""
