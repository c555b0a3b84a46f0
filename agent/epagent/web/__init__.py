"""The status page, the metrics, and the charts and pages of the report."""
