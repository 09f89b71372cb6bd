"""The linear-quadratic task: a pole with linear dynamics, linear Gaussian policies and a quadratic cost."""
