"""What a failure of Bytewax's runtime means, told from the text of its panic."""

import enum
import re


class Panic(enum.Enum):
    DATABASE = enum.auto()
    #: Another process has gone.
    LOST = enum.auto()
    #: Something that is no Bytewax process has connected.
    STRANGER = enum.auto()
    NETWORK = enum.auto()


def explain(error: BaseException, chatter: str) -> tuple[Panic, str] | None:
    """The kind of failure and its details. `chatter` is what the runtime printed."""
    text = f"{error} {error.__cause__} {chatter}"
    if stored := re.search(r'SqliteFailure\(.*?Some\("(.*?)"', text):
        return Panic.DATABASE, stored[1]
    if re.search(r"timely communication error|(Send|Recv) thread panic|MergeQueue", text):
        return Panic.LOST, ""
    if network := re.search(r"failed to initialize networking: (.*)", str(error)):
        is_stranger = re.search("incorrect timely handshake|fill whole buffer", network[1])
        return Panic.STRANGER if is_stranger else Panic.NETWORK, network[1]
    return None
