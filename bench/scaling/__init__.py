"""`make scaling`: jobs are recorded task by task, and replayed on more cores than there are."""
