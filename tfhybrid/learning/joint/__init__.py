"""The joint method: the trajectory, the parameters and the weights of a whole record at once."""
