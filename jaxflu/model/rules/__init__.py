"""Controls that follow a rule. `feedback` evaluates the rules that are formulas, and
`stepping` has the logic of those that step between levels."""
