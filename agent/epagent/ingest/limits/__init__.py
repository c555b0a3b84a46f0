"""Fixed limits: their keys, and how a curve is held to them."""
