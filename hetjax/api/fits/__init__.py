"""The results of fitting, with their labels and summaries."""
