"""Batches that wait on disk, so that memory stays flat."""

import contextlib
import pickle
import tempfile
from collections.abc import Iterator

from ocp_stream._errors import StreamError
from ocp_stream.records._batch import Batch, Origin


class Spool:
    """Gives back the batches of one file in their order, once all have been added."""

    def __init__(self) -> None:
        self._origins: list[Origin] = []  # One for each batch.
        with _reporting():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def add(self, batch: Batch) -> None:
        if len(batch):
            self._origins.append(batch.origins[0])
            pickler = pickle.Pickler(self._file, pickle.HIGHEST_PROTOCOL)
            pickler.fast = True  # It need not look for objects that it has met before.
            with _reporting():
                lists = batch.keys, batch.raw_ts, batch.payloads
                pickler.dump((*lists, batch.values, batch.ids, batch.known))

    def __iter__(self) -> Iterator[Batch]:
        with _reporting():
            self._file.seek(0)
            for origin in self._origins:
                keys, raw_ts, payloads, values, ids, known = pickle.load(self._file)
                yield Batch(keys, raw_ts, payloads, [origin] * len(keys), values, ids, known=known)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._file.close()


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StreamError(
            f"cannot check the input's order in the temporary folder (TMPDIR): {error.strerror}. "
            "If it is in time order, pass --sort never"
        ) from None
