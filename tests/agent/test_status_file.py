import errno
import time
from pathlib import Path

from sidecut.agent import json_file, status_file


def running(**more):
    return {"state": "running", "written_at": time.time(), **more}


def test_a_sharing_violation_is_not_taken_for_a_stopped_agent(tmp_path, monkeypatch):
    status_file.write_status(tmp_path, running())
    read, refusals = Path.read_text, [3]

    def shared(path, **options):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(errno.EACCES, "sharing violation")
        return read(path, **options)

    monkeypatch.setattr(Path, "read_text", shared)
    assert status_file.read_status(tmp_path)["state"] == "running"
    refusals[0] = 100
    status = status_file.read_status(tmp_path)
    assert status["state"] == "unresponsive" and "sharing violation" in status["reason"]


def test_the_status_is_written_while_a_reader_holds_it_or_the_disk_is_full(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "sharing violation")

    def full(path, mode, content, durable, write=json_file._write):
        if mode == "wb":
            raise OSError(errno.ENOSPC, "No space left on device")
        assert len(content) <= path.stat().st_size
        write(path, mode, content, durable)

    status_file.write_status(tmp_path, running(reason="x" * 100))
    for reason, patch in (
        ("", (Path, "replace", refuse)),
        ("y" * 5000, (json_file, "_write", full)),
    ):
        monkeypatch.setattr(*patch)
        status_file.write_status(tmp_path, running(reason=reason))
        assert status_file.read_status(tmp_path)["reason"] == reason
