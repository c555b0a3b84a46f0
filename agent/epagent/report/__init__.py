"""Charts, the status page and the HTML report. It only draws what it is handed."""
