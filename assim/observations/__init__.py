"""The table of observations, and the operators that lead from a state to its rows."""
