"""All that touches safe-control-gym. Only `registry` can be imported without it."""
