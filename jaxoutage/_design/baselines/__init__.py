"""The classical designs, on batch-last arrays. `baseline_beams` holds their public functions."""
