from tests.field.fixtures import dcs, other_dcs, proxy, quick_links  # noqa: F401
