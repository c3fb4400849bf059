import pytest

from sidecut.plugins.common.versions import check_version


def test_another_version_is_refused_with_both_numbers_and_a_remedy():
    check_version({"version": 1}, 1, "model")
    with pytest.raises(ValueError, match=r"model has version 2, .* version 1: train it again"):
        check_version({"version": 2}, 1, "model")
    with pytest.raises(ValueError, match=r"state has version None, .* starts afresh"):
        check_version({}, 1, "state")
