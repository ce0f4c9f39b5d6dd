"""What follows from an objective at its optimum: tests, intervals, predictions, diagnoses."""
