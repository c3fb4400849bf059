"""Neural data reconciliation: the `elman` and `netddr` plugins."""
