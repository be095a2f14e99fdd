import pytest

from jaxoutage._sweep.storing.journal import Journal


@pytest.fixture
def saved(monkeypatch):
    """The (task, first draw) of each chunk that reaches a journal."""
    chunks, append = [], Journal.append

    def recording(self, task, start, chunk):
        append(self, task, start, chunk)
        chunks.append((task, start))

    monkeypatch.setattr(Journal, "append", recording)
    return chunks
