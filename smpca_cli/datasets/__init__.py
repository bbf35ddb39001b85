"""Finding, pairing, loading and naming a job's samples and outputs."""
