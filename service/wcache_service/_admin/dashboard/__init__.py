"""The dashboard's page, styles and scripts. A package, so that they are installed."""
