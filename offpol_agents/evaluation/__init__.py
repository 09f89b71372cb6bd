"""From a log to values, intervals and reasons for doubt.

`survey` looks the log over, and `choosing` picks `bases` from that. `equations` sums and solves each model in one
pass, and `evidence` weighs every step's part in the answer in another. `verdict` judges that, and `result` shows it.
`passes` runs them in turn.
"""
