"""Results, and their views as text, HTML, JSON and plots."""
