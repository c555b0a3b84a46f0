"""The Eigenvector Perturbation (EP) chart and its bootstrap limit, as the paper describes them."""
