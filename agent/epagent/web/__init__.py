"""The operator's pages, the JSON API, the metrics and the HTML report."""
