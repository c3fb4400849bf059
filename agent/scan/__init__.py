"""One scan, from the read to the record. Start at `Scanner.scan` in `scanner.py`.

`tag_io.py` reads, `input_checks.py` checks, and `plugin_runner.py` steps each `running_plugin.py`,
whose `plugin_instance.py` may live in a `plugin_process.py`. `guard.py` decides what may be
written, from what `writable_tag.py` and `watchdog.py` know, and `writing.py` writes it. `pacer.py`
repeats all this by `clock.py`, and `carryover.py` takes it over a restart.
"""
