"""Batches of logs on a Ray cluster, and the journal from which such a job resumes."""
