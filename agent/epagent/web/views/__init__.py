"""The pages for operators, with a module for each. server.py lists them."""
