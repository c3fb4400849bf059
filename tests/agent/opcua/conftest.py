from tests.field.fixtures import (  # noqa: F401
    connect,
    dcs,
    make_link,
    other_dcs,
    proxy,
    quick_links,
)
