"""Figures and the HTML report of a finished sweep.

`plots` draws single plots, and `figures` arranges them. `claims` tests the paper's claims, and `verdicts` writes them
up. `page` puts it all on one page. `labels` and `markup` format the names and numbers for all of these.
"""
