"""Utilities that concern the machine and not reinforcement learning.

`atomic_files` writes files safely, `npz_archive` reads untrusted `.npz` files, and `html_page` builds the reports'
pages. `memory_limit` refuses work that would not fit in memory. `extras` checks for optional packages, `dask_cluster`
connects to a cluster, `format_version` checks a stored file's version, and `progress` shows progress bars.
"""
