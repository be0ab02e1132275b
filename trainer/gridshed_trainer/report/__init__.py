"""report.html: one self-contained page, drawn from report.json and the case."""
