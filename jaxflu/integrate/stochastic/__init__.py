"""A problem's flows as a Markov jump process, in which each moves one individual at its rate."""
