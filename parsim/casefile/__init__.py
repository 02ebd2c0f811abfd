"""From a TOML file to a validated `Case`: its sources, keys, rules and messages."""
