"""Sweep three learners on Collision, and draw the paper's three kinds of figure as collision.png."""

from matplotlib.figure import Figure

from offpol_agents import study

table = study.sweep("collision", ["TD", "GTD", "ETD"], lam=0, out="results/example")
print(table.groupby("learner")["final"].min())

results = study.load_results("results/example")
figure = Figure(figsize=(12, 3.4), layout="constrained")
curves, sizes, settings = figure.subplots(1, 3)
study.plot_learning_curves(results, curves)
study.plot_step_sizes(results, sizes, legend=False)
study.plot_sensitivity(results, settings)
figure.savefig("collision.png", dpi=110)
