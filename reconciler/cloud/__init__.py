"""The ClickHouse Cloud API client."""
