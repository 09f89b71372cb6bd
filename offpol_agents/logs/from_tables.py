"""Build a `Log` from the tables that a format has opened: infer their schema, decode their rows, and link them."""

from collections.abc import Sequence

from offpol_agents.logs.episodes.table_contents import TableContents, no_transitions_error
from offpol_agents.logs.from_arrays import InMemoryContents
from offpol_agents.logs.log import Log
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.rows import join
from offpol_agents.logs.schema import inference
from offpol_agents.logs.schema.table_source import InMemoryTable, TableSource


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
    contents = TableContents(tables, decoders, options.episodes_span_files)
    if all(isinstance(table, InMemoryTable) for table in tables):
        transitions = join(list(contents.pieces(len(contents))))
        log = Log.of(InMemoryContents(transitions, contents.space_info))
    else:
        log = Log.of(contents)
    roles = decoders[0].roles
    log.observation_columns = roles.obs
    log.action_columns = roles.action
    log.reward_column = roles.reward
    return log
