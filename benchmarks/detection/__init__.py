"""Scores the detector and its peers on labelled cycles from real machines: the tables of docs/method.md."""
