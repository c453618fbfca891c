"""The progress bar, for the commands."""

from pv_pipeline.api.progress_bar import showing_progress as showing_progress
