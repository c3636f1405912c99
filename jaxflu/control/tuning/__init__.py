"""Solves that the gradient pipeline cannot do alone: with rules, with a network to train, or with
an objective that is flat in a decision. They tune a policy by *trials*, which are quick runs."""
