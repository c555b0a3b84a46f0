"""The configuration's keys, and the reader that names mistakes in them."""
