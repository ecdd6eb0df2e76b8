"""What a run leaves behind: arrays, files, scores, plots and the report."""
