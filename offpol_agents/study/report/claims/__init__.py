"""Test the claims of Ghiassian et al. (2018) on a sweep's results.

`catalog` lists the claims in the terms of `language`, and `unjudged` lists the statements that can't be tested.
`judging` takes a claim's runs from `evidence`. It gets the verdict from `intervals` if the claim is about best
settings, and from `grids` if it is about whole grids of settings.
"""

from offpol_agents.study.report.claims.judging import Finding, findings, undecided_rows

__all__ = ["Finding", "findings", "undecided_rows"]
