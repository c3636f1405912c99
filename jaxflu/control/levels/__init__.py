"""Controls that take only given levels: a search over schedules, above the solves of the form."""
