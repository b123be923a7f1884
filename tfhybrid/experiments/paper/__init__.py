"""The experiments of Farchi et al. (2021), their figures, and a test of their claims."""
