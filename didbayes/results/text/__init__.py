"""What results say: summaries, warnings, and tables as text, Markdown, HTML and LaTeX."""
