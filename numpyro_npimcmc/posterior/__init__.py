"""What users do with the draws: summaries, predictions, ArviZ and plots."""
