import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecut.agent.opcua.node_ids import format_node_id, parse_node_id

TEXT = st.text("a;=%3B ü\n", min_size=1)


@given(TEXT | st.integers(0, 2**32 - 1) | st.uuids() | st.binary(min_size=1), TEXT)
def test_a_printed_id_finds_its_node_after_the_namespace_has_moved(identifier, uri):
    address = parse_node_id(format_node_id(1, identifier, ["ua", uri]))
    assert (address.identifier, address.index_in(["ua", "new", uri])) == (identifier, 2)


def test_a_uri_that_was_not_escaped_is_found():
    assert parse_node_id("nsu=http://x/a%20b;i=1").index_in(["ua", "http://x/a%20b"]) == 1


@pytest.mark.parametrize(
    "text",
    ["", "TIC101.PV", "ns=2", "ns=2;s=", "ns=70000;i=1", "ns=2;i=PV", "i=4294967296", "g=1", "b=*"],
)
def test_what_is_no_node_id(text):
    with pytest.raises(ValueError, match=r"expected|at most|takes"):
        parse_node_id(text)
