"""Importance weights: products of ratios along episodes, from logged or estimated behavior probabilities."""
