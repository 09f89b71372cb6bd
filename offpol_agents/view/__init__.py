"""The view of learning. `wrapper` and `history` load no pygame."""
