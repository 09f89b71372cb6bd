"""Follow episodes from block to block, once, so that each block can afterwards be read by itself."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offpol_agents.logs.episodes import linking
from offpol_agents.logs.episodes.linking import Chains, Continued, Resumed, Seams
from offpol_agents.logs.episodes.spill_file import Shelf, Ticket
from offpol_agents.logs.messages import Column, Origin
from offpol_agents.logs.rows import HOLES, PIECE_ROWS, Rows

_TAIL = [
    ("label", np.int64),
    ("episode", np.int64),
    ("position", np.int64),  # among all the log's rows
    ("number", np.int64),  # as its file counts
    ("block", np.int32),
    ("row", np.int32),
    ("earlier_block", np.int32),  # of the row before it, if that is in another block; or else -1
    ("earlier_row", np.int32),
    ("terminated", bool),
    ("ended", bool),
    ("idle", bool),
    ("hole", np.int8),
]


@dataclass
class Notes:
    """Where a block's `Seams` are kept."""

    first_episode: int
    resumed: Ticket | None = None
    continued: list[Ticket] = field(default_factory=list)


class Tracker:
    """Holds the latest row of each label, its tail, for as long as the episode may go on."""

    def __init__(self) -> None:
        self.shelf = Shelf()
        self.notes: list[Notes] = []
        self.transitions = self.gaps = 0
        self.first_gap = ""
        self._tails: Column = np.zeros(0, _TAIL)  # in the order of their labels
        self._origins: list[Origin] = []
        self._position = self._episodes = 0
        self._lending = False  # there is no next_obs

    def add(self, rows: Rows) -> Column:
        """Take the next block. Return the positions of the earlier rows that it continues, and of its own that do."""
        self._lending = rows.next_obs is None
        self.notes.append(Notes(self._episodes))
        self._origins.append(Origin(rows.origin.name, columns=rows.origin.columns))
        chains = linking.chain(rows)
        heads, tails = self._take_tails(rows, chains)
        joined = self._joined(rows, chains, heads, tails)
        ended = self._check_holes(rows, chains, heads, tails, joined)
        _check_times(rows, chains)
        self._retire(tails[~joined])
        heads, tails = heads[joined], tails[joined]

        resumed = Resumed(heads, tails["episode"])
        first, episode = linking.number(chains, Seams(self._episodes, resumed))
        if len(heads):
            self.notes[-1].resumed = self.shelf.put(resumed)
            self._note_continued(rows, chains, heads, tails)
        self._count(rows, chains, tails)
        self._keep_tails(rows, chains, episode, ended, heads, tails)
        links = np.column_stack([tails["position"], self._position + heads])
        self._episodes += int(first.sum())
        self._position += len(first)
        return links

    def forget_below(self, label: int) -> None:
        """No later row has a label below this. An ended episode waits a while for a row with its last observation."""
        tails = self._tails
        stale = tails["ended"] & (tails["position"] < self._position - PIECE_ROWS)
        if (over := stale | (tails["label"] < label)).any():
            self._retire(tails[over])
            self._tails = tails[~over]

    def forget_all(self) -> None:
        self._retire(self._tails)
        self._tails = self._tails[:0]

    def _take_tails(self, rows: Rows, chains: Chains) -> tuple[Column, Column]:
        """The rows that are their label's first in this block and have a tail, and those tails."""
        heads = np.flatnonzero(chains.earlier < 0)
        if not len(self._tails):
            self._tails = np.zeros(0, _tail_type(rows))
            return heads[:0], self._tails
        labels = np.ascontiguousarray(self._tails["label"])
        places = np.minimum(np.searchsorted(labels, rows.labels[heads]), len(labels) - 1)
        found = labels[places] == rows.labels[heads]
        tails = self._tails[places[found]]
        self._tails = np.delete(self._tails, places[found])
        return heads[found], tails

    def _joined(self, rows: Rows, chains: Chains, heads: Column, tails: Column) -> Column:
        joined = linking.may_join(tails["ended"], tails["idle"], rows.idle[heads])
        gaps = chains.gaps
        if rows.next_obs is not None:
            broken = joined & linking.differ(tails["next_obs"], rows.obs[heads])
            joined, gaps = joined & ~broken, np.concatenate([gaps, heads[broken]])
        if len(gaps):
            self.first_gap = self.first_gap or rows.origin.row(gaps.min())
            self.gaps += len(gaps)
        return joined

    def _check_holes(self, rows: Rows, chains: Chains, heads: Column, tails: Column, joined: Column) -> Column:
        """Only an episode's last row may lack a value. Return which rows end their episode for certain."""
        ended = rows.terminated | rows.truncated
        for tail in tails[(tails["hole"] > 0) & (joined | ~tails["ended"])][:1]:
            raise _hole(self._origins[tail["block"]], tail["number"], tail["hole"])
        if rows.holes is None or not rows.holes.any():
            return ended
        inside = chains.previous >= 0
        attached, after_ending = inside.copy(), inside & ended[chains.previous]
        attached[heads], after_ending[heads] = joined, joined & tails["ended"]
        ended = ended | after_ending
        needed = (chains.following >= 0) | (linking.label_goes_on(chains) & ~ended) | (rows.terminated & ~attached)
        for row in np.flatnonzero((rows.holes > 0) & needed)[:1]:
            raise _hole(rows.origin, row, rows.holes[row])
        return ended

    def _note_continued(self, rows: Rows, chains: Chains, heads: Column, tails: Column) -> None:
        # A row that is now a tail may yet go on. If it does not, `_retire` says so.
        passed_over = linking.label_goes_on(chains) & (chains.following < 0)
        closes = (rows.idle | (self._lending & passed_over & ~rows.terminated))[heads]
        terminates = (rows.idle & rows.terminated)[heads]
        for block in np.unique(tails["block"]):
            here = tails["block"] == block
            obs = rows.obs[heads[here] if self._lending else heads[:0]]
            seam = Continued(tails["row"][here], obs, closes[here], terminates[here])
            self.notes[block].continued.append(self.shelf.put(seam))

    def _retire(self, tails: Column) -> None:
        """These rows were their episodes' last. Those that only lend make the row before the last transition."""
        if self._lending:
            lenders = tails[(tails["earlier_block"] >= 0) & ~tails["terminated"]]
            for block in np.unique(lenders["earlier_block"]):
                rows = lenders["earlier_row"][lenders["earlier_block"] == block]
                seam = Continued(rows, np.zeros(0), np.ones(len(rows), dtype=bool), np.zeros(len(rows), dtype=bool))
                self.notes[block].continued.append(self.shelf.put(seam))

    def _count(self, rows: Rows, chains: Chains, continued: Column) -> None:
        if self._lending:
            whole = (rows.terminated | (chains.following >= 0)) & ~rows.idle
            self.transitions += int(whole.sum() + (~continued["terminated"]).sum())
        else:
            self.transitions += int((~rows.idle).sum())

    def _keep_tails(
        self, rows: Rows, chains: Chains, episode: Column, ended: Column, heads: Column, continued: Column
    ) -> None:
        labels = rows.labels[chains.order]
        last = chains.order[np.append(labels[1:] != labels[:-1], True)]
        earlier = np.full((2, len(labels)), -1, dtype=np.int32)
        earlier[:, heads] = continued["block"], continued["row"]
        fields = {
            "label": rows.labels[last],
            "episode": episode[last],
            "position": self._position + last,
            "number": rows.origin.numbers(last),
            "block": len(self.notes) - 1,
            "row": last,
            "earlier_block": earlier[0, last],
            "earlier_row": earlier[1, last],
            "terminated": rows.terminated[last],
            "ended": ended[last],
            "idle": rows.idle[last],
            "hole": 0 if rows.holes is None else rows.holes[last],
        }
        if rows.next_obs is not None:
            fields["next_obs"] = rows.next_obs[last]
        tails = np.zeros(len(last), self._tails.dtype)
        for name, value in fields.items():
            tails[name] = value
        self._tails = np.insert(self._tails, np.searchsorted(self._tails["label"], tails["label"]), tails)


def _tail_type(rows: Rows) -> Any:
    return _TAIL if rows.next_obs is None else [*_TAIL, ("next_obs", rows.next_obs.dtype, rows.next_obs.shape[1:])]


def _hole(origin: Origin, row: int, hole: int) -> ValueError:
    return ValueError(
        f"{origin.cell(row, HOLES[hole])}: found nothing, but expected a value. "
        "Only a last row that lends its observation may go without"
    )


def _check_times(rows: Rows, chains: Chains) -> None:
    """With no next_obs, nothing else can show that rows are out of order."""
    if rows.times is not None:
        backward = (chains.previous >= 0) & (rows.times < rows.times[chains.previous])
        expected = (
            "no less than in the episode's previous row. Sort the rows by time, or give episode= if they are of "
            "different episodes, or pass time=False if this column does not give their order"
        )
        rows.origin.refuse(backward, "time", rows.times, expected)
