"""What a network defines: propensities, changes in the counts, and when events trigger."""
