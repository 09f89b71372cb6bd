"""`Results`: the scores of a finished sweep, as pandas tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from offpol_agents.core.method import method_of
from offpol_agents.study.sweeps.grid import as_list
from offpol_agents.study.sweeps.rollouts.rollout_source import ROLLOUT_METRIC
from offpol_agents.wrappers.names import short_name
from offpol_gym import checks
from offpol_gym.checks import Array

CRITERIA = ("final", "auc")  # the scores that settings are ranked by
RUN_SCORES = ("auc", "final", "diverged")  # along axis 1 of `Block.runs`; "diverged" is 0 or 1
CURVE_STATISTICS = ("mean", "squared_deviations")  # over the runs, along axis 1 of `Block.curves`

# Settings that agree in these columns compete to be the best; the other parameters are tuned.
SERIES_COLUMNS = ["experiment", "learner", "lam", "zeta", "correction", "weighting"]
# A table's columns are these, any other parameters, the trailing ones, and the noise if rollouts did the scoring.
LEADING_COLUMNS = ["env", "learner", "alpha", "lam", "eta", "beta", "zeta", "correction", "weighting"]
_TRAILING = ["experiment", "metric", "steps", "runs", "auc", "auc_stderr", "final", "final_stderr", "diverged"]
NOISE_COLUMNS = ["rollout_noise", "sample_noise"]
ADDED_COLUMNS = ["source", "seed", *RUN_SCORES]

# What some runs are for: the grid itself, a least-squares baseline, a best setting rerun on fresh seeds, or further
# fresh runs for a claim that is still undecided.
Role = Literal["sweep", "baseline", "fresh", "added"]


class BlockMetadata(TypedDict):
    """All of a block but its arrays. It is stored as JSON, under these keys."""

    role: Role
    columns: dict[str, Any]  # the table's columns that are the same for all the settings
    params: list[str]  # the names of the columns of `Block.params`
    borrowed_name: NotRequired[bool]  # whether the learner is a user's rule with a built-in learner's name
    first_seed: int
    sources: list[int]  # for fresh and added runs, the row that each setting repeats
    initial_error: float


class Block(NamedTuple):
    """The results of one group of settings."""

    metadata: BlockMetadata
    params: Array  # (settings, numeric parameters)
    runs: Array  # (settings, RUN_SCORES, runs)
    curves: Array  # (settings, CURVE_STATISTICS, bins)
    edges: NDArray[np.int64]  # (bins + 1,): the steps at which the bins begin and end

    @property
    def num_runs(self) -> int:
        return self.runs.shape[-1]

    @property
    def seeds(self) -> NDArray[np.int64]:
        """The seed of each run."""
        return self.metadata["first_seed"] + np.arange(self.num_runs)

    @property
    def parameter_columns(self) -> dict[str, Array]:
        """Each numeric parameter's value in every setting."""
        return dict(zip(self.metadata["params"], self.params.T, strict=True))


class Results:
    """The results of a finished sweep or study. `load_results` reads them from a folder.

    `summary`, `baselines` and `fresh` share one index. The methods that take a `row` take a label from it.

    Args:
        manifest: the contents of manifest.json.
        blocks: the scores of each group of settings.
        added: the rows of the table `added`, as an array. By default there are none.

    Attributes:
        summary: one row for each setting, as in summary.csv.
        baselines: the errors of the least-squares solutions.
        fresh: the best settings, rerun on new seeds. `source` is the setting's row in `summary`; if a rule
            has a parameter of that name, this column is `source_`.
        added: a row for each run that the study added after those, because a claim was undecided. `source` is the
            row in `summary` or `baselines`, and the other columns are those of `scores`.
        borrowed: the names under which a user's rule ran in place of the built-in learner.
        manifest: the request, and the versions of the format and the package.
    """

    def __init__(self, manifest: dict[str, Any], blocks: Sequence[Block], added: Array | None = None) -> None:
        self.manifest = manifest
        self._blocks = blocks
        block_sizes = [len(block.params) for block in blocks]
        self._first_rows = np.cumsum([0, *block_sizes])  # of each block, and then the number of rows

        table = pd.concat(map(_block_table, blocks), ignore_index=True)
        trailing = score_columns(table["metric"].iloc[0])
        other_parameters = [name for name in table.columns if name not in (*LEADING_COLUMNS, *trailing)]
        table = table.reindex(columns=LEADING_COLUMNS + other_parameters + trailing)
        roles = np.repeat([block.metadata["role"] for block in blocks], block_sizes)
        self.summary = table[roles == "sweep"]
        self.baselines = table[roles == "baseline"]

        self._rerun_rows = np.array([row for block in blocks for row in block.metadata["sources"]], dtype=int)
        source_column = "source"
        while source_column in table:
            source_column += "_"
        self.fresh = table[roles == "fresh"].assign(**{source_column: self._rerun_rows})

        if added is None:
            added = np.empty((0, len(ADDED_COLUMNS)))
        self.added = pd.DataFrame(added, columns=ADDED_COLUMNS).astype({"source": int, "seed": int, "diverged": bool})
        self.borrowed = frozenset(
            block.metadata["columns"]["learner"] for block in blocks if block.metadata.get("borrowed_name")
        )

    def with_added(self, added: Array) -> Results:
        """Replace the added runs.

        Args:
            added: an array with a row for each run, and the columns of the table `added`.

        Returns:
            New results, which are otherwise the same.
        """
        return Results(self.manifest, self._blocks, added)

    def scores(self, row: int) -> pd.DataFrame:
        """List the scores of each run of one setting.

        Args:
            row: the setting's row in `summary`, `baselines` or `fresh`.

        Returns:
            A table with a row for each run, and the columns `seed`, `auc`, `final` and `diverged`.
        """
        block, setting = self._locate(row)
        auc, final, diverged = block.runs[setting]
        return pd.DataFrame({"seed": block.seeds, "auc": auc, "final": final, "diverged": diverged > 0})

    def score_matrix(self, rows: Iterable[int], criterion: str = "final") -> Array:
        """Gather one score of each run, for several settings.

        Args:
            rows: the settings' rows, which must all belong to one experiment.
            criterion: `"final"` or `"auc"`.

        Returns:
            An array of shape (rows, runs).
        """
        score = RUN_SCORES.index(checks.choice("criterion", criterion, CRITERIA))
        return np.array([block.runs[setting, score] for block, setting in map(self._locate, rows)])

    def curve(self, row: int) -> pd.DataFrame:
        """Return the learning curve of one setting.

        Args:
            row: the setting's row in `summary`, `baselines` or `fresh`.

        Returns:
            A table with a row for each bin of steps: the `mean` and `stderr`, over the runs, of the error from step
                `start` to step `stop`.
        """
        block, setting = self._locate(row)
        mean, squared_deviations = block.curves[setting]
        stderr = _standard_error(mean, squared_deviations, block.num_runs)
        return pd.DataFrame({"start": block.edges[:-1], "stop": block.edges[1:], "mean": mean, "stderr": stderr})

    def initial_error(self, row: int) -> float:
        """Return the error before any learning.

        Args:
            row: a setting's row in `summary`, `baselines` or `fresh`.

        Returns:
            The error of the initial weights, in the first run of that setting's experiment.
        """
        block, _ = self._locate(row)
        return float(block.metadata["initial_error"])

    def best(self, criterion: str = "final", **where: object) -> pd.DataFrame:
        """Find the best setting for each experiment, learner, λ or ζ, `correction` and `weighting`.

        Args:
            criterion: the score to minimize, `"final"` or `"auc"`.
            **where: a value or a list for any column of `summary`, as in `lam=0, learner=["TD", "ETD"]`. Only the
                rows that match compete. `lam` also matches ζ.

        Returns:
            The best rows of `summary`. Least-squares learners are left out.
        """
        table = select(self.summary, **where).dropna(subset="auc")  # least squares has no auc
        criterion = checks.choice("criterion", criterion, CRITERIA)
        best_rows = table.groupby(SERIES_COLUMNS, dropna=False, sort=False)[criterion].idxmin()
        return table.loc[sorted(best_rows)]

    def rerun(self, row: int) -> pd.Series:
        """Find the rerun of a best setting on fresh seeds, whose scores are free of selection bias.

        Args:
            row: one of the rows that `best` returns.

        Returns:
            The row of `fresh` that repeats it.

        Raises:
            ValueError: if that setting was not rerun.
        """
        matches = np.flatnonzero(self._rerun_rows == checks.scalar(row))
        if not len(matches):
            raise ValueError(f"row {row} was not rerun: only the rows that best() returns are")
        return self.fresh.iloc[matches[0]]

    def _locate(self, row: int) -> tuple[Block, int]:
        """Return the block that holds a row, and the row's position in it."""
        row = checks.integer("row", row, 0, int(self._first_rows[-1]) - 1)
        index = int(self._first_rows.searchsorted(row, "right")) - 1
        return self._blocks[index], row - int(self._first_rows[index])


def score_columns(metric: str) -> list[str]:
    """List the columns that follow the parameters in a table of results."""
    return [*_TRAILING, *NOISE_COLUMNS] if metric == ROLLOUT_METRIC else list(_TRAILING)


def is_least_squares(row: pd.Series) -> bool:
    """Whether a row is a least-squares learner's. Only those have no `auc`, whereas other learners may lack α too."""
    return bool(pd.isna(row["auc"]))


def trace_parameter(table: pd.DataFrame) -> pd.Series:
    """Return each row's λ, or its ζ for the learners that have that instead."""
    return table["lam"].fillna(table["zeta"])


def select(table: pd.DataFrame, /, **where: object) -> pd.DataFrame:
    """Keep the rows of a table of results that pass every filter.

    Args:
        table: such as `Results.summary`.
        **where: a value or a list of values for each column to filter on. `lam` also matches ζ. A mapping under the
            name `where` holds more filters, for parameters that are named like one of the caller's arguments.
    """
    filters = list(where.items())
    if isinstance(nested := where.get("where"), Mapping):
        filters = [(name, wanted) for name, wanted in filters if name != "where"] + list(nested.items())
    keep = pd.Series(True, index=table.index)
    for name, wanted in filters:
        column = trace_parameter(table) if name == "lam" else table[checks.choice("a filter", name, table.columns)]
        values = [checks.scalar(value) for value in as_list(wanted)]
        if name in ("learner", "env"):
            values = [_full_name(value, column.unique().tolist()) for value in values]
        keep &= column.isin(values)
    return table[keep]


def _full_name(wanted: object, names: list[str]) -> object:
    """Spell a learner or an env as the table does. A short form counts only if nothing has that very name."""
    if isinstance(wanted, type):
        return method_of(wanted).name
    if not isinstance(wanted, str) or wanted in names:
        return wanted
    matches = [name for name in names if short_name(name) == short_name(wanted)]
    if len(matches) > 1:
        raise ValueError(f"{wanted!r} could be {' or '.join(map(repr, matches))}; spell it in full")
    return matches[0] if matches else wanted


@np.errstate(all="ignore")
def _standard_error(mean: Array, squared_deviations: Array, runs: int) -> Array:
    return np.where(np.isinf(mean), np.inf, np.sqrt(squared_deviations / (runs * (runs - 1))))


def _encodable(value: object) -> object:
    """Escape the stray bytes that a file's name may have, which pandas can't hold if pyarrow is installed."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


@np.errstate(all="ignore")
def _block_table(block: Block) -> pd.DataFrame:
    """Summarize a block, with one row for each setting."""
    means = block.runs.mean(-1)
    stderrs = _standard_error(means, np.square(block.runs - means[..., None]).sum(-1), block.num_runs)
    auc, final, diverged = means.T
    auc_stderr, final_stderr, _ = stderrs.T
    return pd.DataFrame(
        {
            **block.parameter_columns,
            **{name: _encodable(value) for name, value in block.metadata["columns"].items()},
            "auc": auc,
            "auc_stderr": auc_stderr,
            "final": final,
            "final_stderr": final_stderr,
            "diverged": diverged,
        }
    )
