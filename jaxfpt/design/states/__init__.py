"""Hidden states: a Markov chain over a person's trials, or a mixture."""
