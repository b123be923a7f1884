"""Twin experiments, tuning and the paper's figures."""
