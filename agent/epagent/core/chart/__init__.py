"""The paper: the Eigenvector Perturbation chart and its bootstrap limit."""
