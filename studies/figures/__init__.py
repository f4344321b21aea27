"""One module per section of the paper. Each yields named figures and Markdown tables."""
