"""`sidecut train`."""

from dataclasses import replace
from typing import Annotated

import typer

from ...errors import InputError, SidecutError
from ...status_file import is_alive, plant_time
from ..support.common import (
    DEFAULT_CONFIG,
    ConfigOption,
    console,
    open_historian,
    printable,
    time_flag,
)
from .models import NameArgument, print_version


def train(
    name: NameArgument,
    since: Annotated[
        str | None, typer.Option("--from", help="Use no data before this time.")
    ] = None,
    until: Annotated[str | None, typer.Option("--to", help="Use no data after this time.")] = None,
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Train a plugin now, from the historian. A running agent takes over a promoted model."""
    from ...config.load import load_config
    from ...sdk import NotReady
    from ...training.job import Job, run_job
    from ...training.renames import carry_over, find_renames

    config = load_config(path, uses=["historian", "training", f"scans.*.plugins[{name}]"])
    plugin = config.plugin(name)
    if plugin.training is None:
        raise InputError(f"{name} ({plugin.common.type}) has nothing to train")
    first = None if since is None else time_flag("--from", since, config.files)
    last = None if until is None else time_flag("--to", until, config.files)
    if first is not None and last is not None and first >= last:
        raise InputError("--from must lie before --to")
    job = Job.of(config, name, "manual", plant_time(config.data_dir))
    with open_historian(config) as historian:
        # A running agent may still use the old names, and follows a rename when it is reloaded.
        alone = not is_alive(config.data_dir) and config.standby is None
        if alone and (renames := find_renames(historian, config)):
            console.print(printable("\n".join(carry_over(historian, config, renames))))
        try:
            version = run_job(replace(job, since=first, until=last), historian)
        except NotReady as waiting:
            raise SidecutError(f"{name} was not trained: {waiting}") from None
    print_version(version)
