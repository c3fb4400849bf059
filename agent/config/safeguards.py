"""What a loop should have before its controller is made active."""

from .model import Config, PluginConfig


def lacking_safeguards(config: Config, controller: PluginConfig) -> str:
    """The end of a sentence that names the missing keys, or nothing if there are none."""
    lacking = (
        [] if config.scans[controller.scan].watchdog else [f"scans.{controller.scan}.watchdog"]
    )
    for mv in controller.mvs:
        write = config.tags[mv].write
        lacking += [f"tags.{mv}.write.{k}" for k in ("max_move", "permit") if not getattr(write, k)]
    for name in _sensors(config, controller):
        tag = config.tags[name]
        lacking += [f"tags.{name}.{k}" for k in ("range", "frozen_after") if not getattr(tag, k)]
    return f"active without {', '.join(lacking)}" if lacking else ""


def _sensors(config: Config, controller: PluginConfig) -> list[str]:
    """Its cvs or, for an estimated one, the tags behind it. A written tag may stand still."""
    found: list[str] = []
    for cv in controller.cvs:
        source = None if cv in config.tags else config.plugins.get(cv.partition(".")[0])
        found += [tag for it in config.upstream(source) for tag in it.tags] if source else [cv]
    return [t for t in dict.fromkeys(found) if t in config.tags and config.tags[t].write is None]
