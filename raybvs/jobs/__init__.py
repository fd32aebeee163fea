"""What a user starts: a run, a scan or a simulation, with its workers and its files."""
