"""Planning again as an epidemic unfolds: a loop over the pipeline, and what it is compared with."""
