"""Warn of the usual ways in which a log misplaces the starts and ends of its episodes.

Each check looks for a pattern that holds at nearly every ending, and that the log's other rows make too unlikely to be
chance. None of them changes the log, since a real task could have the same pattern.
"""

from typing import NamedTuple

import numpy as np

from offpol_agents.logs.episodes import linking
from offpol_agents.logs.episodes.linking import NO_ROW, BlockBoundary, RowLinks, differ
from offpol_agents.logs.messages import warn
from offpol_agents.logs.rows import Column, Rows

_SIGNIFICANCE = 1e-6
_NEARLY_ALL = 0.9
_MIN_ENDINGS = 5
_MAX_COMPARED_ROWS = 2048
_MAX_COMPARED_NUMBERS = 2**20
_JUMP_RATIO = 2.0  # a move is a jump if it is this many times as long as an ordinary one
_MIN_PADDED_EPISODES = 15
_MIN_SHARED_TIME_LIMIT = 10  # fewer steps than this, in every episode, are the stages of one decision problem


class _Handovers(NamedTuple):
    """Pairs of rows: the last of an episode, and the first of the episode that seems to come next in the same env."""

    ends: Column
    starts: Column

    def where(self, selected: Column) -> "_Handovers":
        return _Handovers(self.ends[selected], self.starts[selected])


class EndingChecks:
    """The checks of one block of rows, which is a whole log or its beginning."""

    def __init__(self, rows: Rows, links: RowLinks) -> None:
        self._rows = rows
        self._links = links
        self._flagged = rows.terminated | rows.truncated
        self._is_start = (links.previous == NO_ROW) & ~rows.obs_only
        self._max_compared = int(np.clip(_MAX_COMPARED_NUMBERS // rows.obs[0].size, _MIN_ENDINGS, _MAX_COMPARED_ROWS))
        self._handovers = self._find_handovers()
        is_ordinary = (links.next != NO_ROW) & ~self._flagged
        is_ordinary[self._handovers.starts] = False
        self._ordinary = self._thinned(np.flatnonzero(is_ordinary))  # steps that are away from any ending

    def run(self, may_have_time_limit: bool = True, flags_are_stated: bool = False) -> None:
        """Issue a `LogWarning` for each pattern that the rows have.

        Args:
            may_have_time_limit: False if the user has said that no episode is truncated.
            flags_are_stated: whether an env or the user's code gave both kinds of flag. A time limit among the
                terminations may then be meant, so it is left for `evaluate` to mention.
        """
        if not len(self._ordinary):
            return
        if self._check_late_flags() or self._check_padding() or self._check_reset_steps():
            return  # the other checks would be misled by the extra rows
        if self._rows.next_obs is not None:
            self._check_final_observations()
        if may_have_time_limit:
            self._check_time_limit(quiet=flags_are_stated)

    def _find_handovers(self) -> _Handovers:
        links = self._links
        starts = np.flatnonzero(self._is_start)
        before = links.previous_with_label[starts]
        reuses_label = (before != NO_ROW) & self._flagged[before]

        # A new label takes the place of the one that stopped first, as in a vector env or in a single stream.
        last_rows = np.flatnonzero(~linking.label_recurs(links))
        successors = starts[(before == NO_ROW) & (starts > last_rows[0])]
        count = min(len(last_rows), len(successors))
        handovers = _Handovers(
            ends=np.concatenate([before[reuses_label], last_rows[:count]]),
            starts=np.concatenate([starts[reuses_label], successors[:count]]),
        )
        return handovers.where(handovers.ends < handovers.starts)

    def _thinned(self, indices: Column) -> Column:
        """Return a bounded number of these indices. They are drawn at random, since a stride could match a period."""
        if len(indices) <= self._max_compared:
            return indices
        return np.sort(np.random.default_rng(0).choice(indices, self._max_compared, replace=False))

    def _obs(self, indices: Column) -> Column:
        return self._rows.obs[indices]

    def _next_obs(self, indices: Column) -> Column:
        if self._rows.next_obs is not None:
            return self._rows.next_obs[indices]
        following = self._links.next[indices]
        return self._rows.obs[np.where(following == NO_ROW, indices, following)]

    def _move_length(self, obs: Column, next_obs: Column) -> float:
        """Return the mean distance between observations, with each number in units of its spread."""
        spread = self._obs(self._ordinary).std(0, dtype=np.float64)
        moves = abs(next_obs.astype(np.float64) - obs) / np.where(spread > 0, spread, np.inf)
        return float(moves.mean())

    def _jumps(self, obs: Column, next_obs: Column) -> bool:
        """Return whether these moves are much longer than ordinary steps."""
        ordinary_length = self._move_length(self._obs(self._ordinary), self._next_obs(self._ordinary))
        return self._move_length(obs, next_obs) > _JUMP_RATIO * ordinary_length

    def _leads_to_next_start(self, handovers: _Handovers) -> bool:
        """Return whether the endings' `next_obs` are the observations with which the next episodes start."""
        if len(handovers.ends) < _MIN_ENDINGS:
            return False
        starts = self._obs(handovers.starts)
        unrelated = self._next_obs(np.resize(self._ordinary, len(starts)))
        return _is_pattern(~differ(self._next_obs(handovers.ends), starts), ~differ(unrelated, starts))

    # Flags that are one row late

    def _check_late_flags(self) -> bool:
        is_first = (self._links.previous_with_label == NO_ROW) & linking.label_recurs(self._links)
        flagged = np.flatnonzero(self._flagged)
        if not _is_pattern(is_first[flagged], is_first[~self._flagged]):
            return False
        if (self._links.previous_with_label[self._is_start & ~self._flagged] == NO_ROW).sum() > len(flagged):
            return False  # most episodes do not begin with a flag
        warn(
            f"{self._rows.origin.row(flagged[is_first[flagged]][0])} is flagged as an ending, though it is the first "
            "of several rows with its label, as are nearly all flagged rows. Each is taken for an episode of one step. "
            "If the flags mark starts, move them to each episode's last row; if the rows are newest first, give time=",
            changes_values=True,
        )
        return True

    # Padding

    def _check_padding(self) -> bool:
        padding = self._idle_rows_after_endings()
        if not len(padding):
            padding = self._rows_that_fill_to_one_length()
        if len(padding):
            warn(
                f"{self._rows.origin.row(padding.min())} follows the end of its episode and looks like padding, as do "
                f"at least {len(padding) - 1:,} more rows. They are taken for new episodes. Remove them; or, if they "
                "are real, give each episode a label of its own with episode=",
                changes_values=True,
            )
        return bool(len(padding))

    def _idle_rows_after_endings(self) -> Column:
        """Return the rows that follow their label's first ending, if nothing happens in any of them."""
        order = self._links.by_label
        is_first = self._links.previous_with_label[order] == NO_ROW
        earlier_endings: Column = np.cumsum(self._flagged[order]) - self._flagged[order]
        follows_ending = earlier_endings > np.maximum.accumulate(np.where(is_first, earlier_endings, 0))
        is_step = ~self._rows.obs_only[order]
        after = order[follows_ending & is_step]
        before = order[~follows_ending & is_step]
        is_idle = self._is_idle(self._thinned(after))
        return after if is_idle.all() and _is_pattern(is_idle, self._is_idle(self._thinned(before))) else after[:0]

    def _is_idle(self, indices: Column) -> Column:
        """Return whether each row is flagged as an ending, or else stays where it is for no reward."""
        stays = ~differ(self._next_obs(indices), self._obs(indices))
        return self._flagged[indices] | (stays & (self._rows.rewards[indices] == 0))

    def _rows_that_fill_to_one_length(self) -> Column:
        """Return the one-step episodes, if they make the other episodes of a label start at regular intervals."""
        order = self._links.by_label
        is_single = (self._is_start & self._flagged & (self._links.previous_with_label != NO_ROW))[order]
        long_starts = np.flatnonzero((self._is_start & ~self._flagged)[order])
        if len(long_starts) < _MIN_PADDED_EPISODES or is_single.sum() < _MIN_PADDED_EPISODES:
            return order[:0]
        return order[is_single] if np.gcd.reduce(np.diff(long_starts)) > 2 else order[:0]

    # The reset steps of a vector env

    def _check_reset_steps(self) -> bool:
        handovers = self._handovers.where(self._flagged[self._handovers.ends])
        starts = handovers.starts
        if len(starts) < _MIN_ENDINGS or self._rows.rewards[starts].any() or self._flagged[starts].any():
            return False
        if not self._are_resets(handovers.where(self._thinned(np.arange(len(starts))))):
            return False
        warn(
            f"{self._rows.origin.row(starts.min())} goes from an episode's final observation to a new start, for no "
            "reward, as does the row after each other ending. These look like the reset steps of a vector env, and "
            "they are taken for the episodes' first steps. Remove the row that follows each ending of the same env",
            changes_values=True,
        )
        return True

    def _are_resets(self, handovers: _Handovers) -> bool:
        """Return whether the rows after endings begin in the old episode, and lead to where episodes really start."""
        is_true_start = self._is_start.copy()
        is_true_start[self._handovers.starts] = False
        true_starts = self._thinned(np.flatnonzero(is_true_start))
        if not len(true_starts):
            return False
        start_obs = self._obs(true_starts)
        obs = self._obs(handovers.starts)
        next_obs = self._next_obs(handovers.starts)
        carry_on = not self._jumps(self._obs(handovers.ends), obs)
        jump = self._jumps(obs, next_obs)
        only_they_jump = carry_on and jump and not self._jumps(start_obs, self._next_obs(true_starts))
        only_they_reach_starts = _is_among(next_obs, start_obs).mean() > _is_among(obs, start_obs).mean() + 0.5
        is_unpaid = self._rows.rewards == 0
        only_they_are_unpaid = not is_unpaid[true_starts].any() and is_unpaid[self._ordinary].mean() < 1 - _NEARLY_ALL
        if self._rows.next_obs is None:
            return carry_on and (only_they_jump or only_they_reach_starts or (only_they_are_unpaid and jump))
        return self._leads_to_next_start(handovers) and (
            only_they_jump or only_they_reach_starts or only_they_are_unpaid
        )

    # The `next_obs` of an episode that is cut short. That of a termination has no part in a value.

    def _check_final_observations(self) -> None:
        rows = self._rows
        is_cut_short = ~rows.terminated & ~rows.obs_only
        for is_kind in (is_cut_short & rows.truncated, is_cut_short & ~rows.truncated):
            handovers = self._handovers.where(is_kind[self._handovers.ends])
            handovers = handovers.where(self._thinned(np.arange(len(handovers.ends))))
            found = self._misplaced_next_obs(handovers)
            if found:
                warn(
                    f"{rows.origin.cell(handovers.ends.min(), 'next_obs')}: where an episode is cut short, its "
                    f"next_obs is {found}, and yet it is taken for where the step led. Log the final observation "
                    "(a vector env has it in info, as final_obs or terminal_observation), or read the table with "
                    "next_obs=False, which leaves those steps out",
                    changes_values=True,
                )
                return

    def _misplaced_next_obs(self, handovers: _Handovers) -> str:
        """Describe what these endings have in place of their final observations, or return "" if nothing is amiss."""
        if len(handovers.ends) < _MIN_ENDINGS:
            return ""
        obs = self._obs(handovers.ends)
        next_obs = self._next_obs(handovers.ends)
        ordinary_obs = self._obs(self._ordinary)
        ordinary_next = self._next_obs(self._ordinary)
        is_one_value = not differ(next_obs[1:], next_obs[:-1]).any()
        comes_from_one_value = not differ(obs[1:], obs[:-1]).any()

        # In a periodic chain, every episode of one length may really end in the start state.
        usual_next = ordinary_next[_is_among(ordinary_obs, obs)]
        is_usual = len(usual_next) >= _MIN_ENDINGS and _is_among(usual_next, next_obs[:1]).mean() > _NEARLY_ALL
        if is_one_value and is_usual:
            return ""

        # A process that goes on, and was only cut into lengths, also leads to the next start, but by ordinary steps.
        if self._leads_to_next_start(handovers):
            repeats = _is_among(ordinary_next[::2], ordinary_next[1::2]).mean() > _NEARLY_ALL
            moves = np.stack([obs, next_obs], 1)
            are_new_moves = repeats and _is_among(moves, np.stack([ordinary_obs, ordinary_next], 1)).mean() < 0.75
            if is_one_value or are_new_moves or self._jumps(obs, next_obs):
                return "the first observation of the next episode, as after a reset"
        if comes_from_one_value or not self._ordinary_steps_from(obs):
            return ""
        if _is_pattern(~differ(next_obs, obs), ~differ(ordinary_next, ordinary_obs)):
            return "a copy of the row's own observation"
        if not next_obs.any() and _is_pattern(np.ones(len(obs), bool), _is_among(ordinary_next, next_obs[:1])):
            return "all zeros"
        return ""

    def _ordinary_steps_from(self, obs: Column) -> bool:
        """Return whether ordinary steps also move on from these observations, which absorbing states would not."""
        ordinary_obs = self._obs(self._ordinary)
        from_there = _is_among(ordinary_obs, obs)
        if from_there.sum() < _MIN_ENDINGS:
            return True
        return bool(differ(self._next_obs(self._ordinary), ordinary_obs)[from_there].mean() > 1 - _NEARLY_ALL)

    # A time limit that is marked as terminal

    def _check_time_limit(self, quiet: bool) -> None:
        rows = self._rows
        _, episode = linking.number_episodes(self._links, BlockBoundary())
        lengths = np.bincount(episode[~rows.obs_only], minlength=episode.max() + 1)
        limit = int(lengths.max())
        terminal = np.flatnonzero(rows.terminated & ~rows.obs_only)
        terminal_lengths = lengths[episode[terminal]]
        at_limit = terminal[terminal_lengths == limit]
        if limit < 3 or len(at_limit) < max(_MIN_ENDINGS, _NEARLY_ALL * (lengths == limit).sum()):
            return

        # The hazard is a step's chance of terminating. That of the steps just before the limit should go on.
        window = range(max(1, limit - max(2, limit // 10)), limit)
        hazard = max(((terminal_lengths == step).sum() + 1) / ((lengths >= step).sum() + 1) for step in window)
        some_end_sooner = len(at_limit) < len(terminal)
        if hazard > 0.5 or hazard ** len(at_limit) > _SIGNIFICANCE:
            return
        if not some_end_sooner and limit < _MIN_SHARED_TIME_LIMIT:
            return
        if self._observations_show_ending(self._thinned(at_limit)):
            return
        warn(
            f"{rows.origin.cell(at_limit[0], 'terminated')}: no episode is longer than {limit:,} steps, and "
            f"{len(at_limit):,} terminate at exactly that step, with nothing in the observation to show it. This looks "
            "like a time limit, and it is taken for the end of all rewards. Mark those rows as truncated and not as "
            f"terminated, and pass horizon={limit} to evaluate if you want the return within the limit. If the task "
            "really ends there, add the step to the observation, or read the table with truncated=False",
            # Where every episode has one length, the likelier question is of the return over that length.
            changes_values=some_end_sooner,
            quiet=quiet,
        )

    def _observations_show_ending(self, endings: Column) -> bool:
        """Return whether the observations of these rows differ from those of the rows that go on, as a clock's do."""
        obs = self._obs(endings).reshape(len(endings), -1)
        others = np.concatenate([self._ordinary, self._links.previous[endings]])
        other_obs = self._obs(others).reshape(len(others), -1)
        is_beyond = (obs.min(0) > other_obs.max(0)) | (obs.max(0) < other_obs.min(0))
        repeats = _is_among(other_obs[::2], other_obs[1::2]).mean() > 0.5
        return bool(is_beyond.any() or (repeats and not _is_among(obs, other_obs).any()))


def _is_pattern(at_endings: Column, elsewhere: Column) -> bool:
    """Return whether something holds at nearly all endings, and too seldom elsewhere for that to be chance."""
    if len(at_endings) < _MIN_ENDINGS or at_endings.mean() < _NEARLY_ALL:
        return False
    chance = (int(elsewhere.sum()) + 1) / (len(elsewhere) + 1)
    return chance < 0.75 and chance ** int(at_endings.sum()) < _SIGNIFICANCE


def _is_among(obs: Column, others: Column) -> Column:
    """Return whether each observation is exactly one of the others."""
    known = {row.tobytes() for row in others.astype(np.float64)}
    return np.array([row.tobytes() in known for row in obs.astype(np.float64)], dtype=bool)
