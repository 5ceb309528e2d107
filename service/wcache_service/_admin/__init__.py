"""The admin port: statistics, purges, model reload and the dashboard."""
