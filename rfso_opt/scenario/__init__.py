"""Parameters, weather and TOML files."""
