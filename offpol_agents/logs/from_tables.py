"""Build a `Log` from the tables that a format has opened: infer their schema, decode their rows, and link them."""

from collections.abc import Sequence
from dataclasses import replace

from offpol_agents.logs.episodes import assembly, single_decisions
from offpol_agents.logs.episodes.endings import EndingChecks
from offpol_agents.logs.episodes.table_contents import NoTransitionsError, TableContents, no_transitions_error
from offpol_agents.logs.from_arrays import InMemoryContents
from offpol_agents.logs.log import Log
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema import inference
from offpol_agents.logs.schema.column_roles import Roles
from offpol_agents.logs.schema.decoding import Decoder
from offpol_agents.logs.schema.table_source import TableSource


def build_log(tables: Sequence[TableSource], name: str, options: ReadOptions) -> Log:
    """Check the tables in full, and return their transitions as one log.

    Tables that are already in memory are decoded now, and then let go. Others are read again whenever the log is.

    Args:
        tables: the log's tables, in order. Empty ones are skipped.
        name: what an error calls all of them together, such as their folder.
        options: the arguments of `read_log`.
    """
    tables = [table for table in tables if table.num_rows]
    if not tables:
        raise no_transitions_error(name, num_rows=0)
    decoders = inference.infer_decoders(tables, options)
    roles = decoders[0].roles
    num_rows = sum(table.num_rows for table in tables)
    try:
        linked = assembly.link_tables(tables, decoders, options.episodes_span_files)
    except NoTransitionsError:
        if not _says_nothing_of_endings(roles, options) or not roles.episode or num_rows < 2:
            raise
        linked = _link_single_decisions(tables, decoders, name, options)
    else:
        _check_episodes(linked, roles, name, options, is_saved=tables[0].header is not None)
    transitions = linked.transitions
    if isinstance(transitions, TableContents):
        log = Log.of(transitions)
    else:
        log = Log.of(InMemoryContents(transitions, decoders[0].layout.space_info))
    log.observation_columns = roles.obs
    log.action_columns = roles.action
    log.reward_column = roles.reward
    return log


def _link_single_decisions(
    tables: Sequence[TableSource], decoders: list[Decoder], name: str, options: ReadOptions
) -> assembly.Linked:
    """Read tables in which no label comes twice. They can only be of separate decisions."""
    decoders = [replace(decoder, roles=decoder.roles._replace(single_decisions=True)) for decoder in decoders]
    linked = assembly.link_tables(tables, decoders, options.episodes_span_files)
    warn(
        f"each row of {name} has an episode label of its own, so each is taken for a single decision, with no rewards "
        "after it. Pass terminated=True to confirm that",
        changes_values=False,
    )
    return linked


def _says_nothing_of_endings(roles: Roles, options: ReadOptions) -> bool:
    return options.columns["terminated"] is None and not (roles.terminated or roles.truncated or roles.next_obs)


def _check_episodes(linked: assembly.Linked, roles: Roles, name: str, options: ReadOptions, is_saved: bool) -> None:
    """Warn if the log's first rows suggest that its episodes do not start and end where they were taken to."""
    if roles.episode and not roles.terminated and options.columns["terminated"] is None:
        warn(
            f"{name} has no column 'terminated', so every episode is taken to be cut short, with more to come. Name "
            "the column with terminated=, or pass terminated=False if no episode really ends, or terminated=True if "
            "each row is a decision of its own",
            changes_values=True,
        )
    elif _says_nothing_of_endings(roles, options) and single_decisions.look_unrelated(linked.first_rows):
        warn(
            f"{name} has no column 'episode' or 'terminated', so it is taken for one episode, which starts at its "
            "first row. Yet its actions do not seem to affect the next row. Pass terminated=True if each row is a "
            "decision of its own, as in a bandit's log, or terminated=False if it is one episode",
            changes_values=True,
        )
    EndingChecks(linked.first_rows, linked.first_links).run(
        may_have_time_limit=options.columns["truncated"] is not False, flags_are_stated=is_saved
    )
