"""Running a study on one process or many."""
