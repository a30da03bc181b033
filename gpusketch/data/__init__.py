"""The input: checking and converting it, its sources, the job that runs on it, and saving."""
